"""Helpers that know nothing about depth: linear algebra, tolerances, and access to CVXPY and pymanopt."""
