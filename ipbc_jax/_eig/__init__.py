"""Sparse generalized eigenproblems."""
