"""What is minimised, as a function of the margins: its value, and a smooth surrogate."""
