"""How to step: one file a method."""
