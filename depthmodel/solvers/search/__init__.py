"""The direction step: many unit directions, moved at once by pymanopt."""
