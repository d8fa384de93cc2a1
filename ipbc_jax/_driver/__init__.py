"""The loop that runs any method, and what is built on it."""
