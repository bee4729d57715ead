"""The search for the deepest candidate."""
