"""What is done with any notion: evaluate it, maximise it, test with it, and plot it."""
