"""Proofs: lower bounds that rise until they meet the best witness."""
