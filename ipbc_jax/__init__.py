"""Fractional optimisation in JAX: sums of ratios and sparse generalized eigenproblems."""
