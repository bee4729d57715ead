"""Where input enters: containers, labels, rounding errors, estimates and options."""
