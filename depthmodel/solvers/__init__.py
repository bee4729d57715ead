"""The slack step, the direction step, their alternation, and the exact methods."""
