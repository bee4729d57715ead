"""The slack step: the best slack for a given direction."""
