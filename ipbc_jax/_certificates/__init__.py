"""Bounds on the global optimum, by branch and bound."""
