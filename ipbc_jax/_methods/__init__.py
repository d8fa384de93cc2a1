"""How to step: a file or folder for each algorithm."""
