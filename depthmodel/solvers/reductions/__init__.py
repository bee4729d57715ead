"""Reductions: each turns a problem into simpler ones."""
