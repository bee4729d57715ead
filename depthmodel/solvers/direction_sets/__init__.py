"""The sets that a direction moves in."""
