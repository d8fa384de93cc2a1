"""How a problem is stated, and how methods see it."""
