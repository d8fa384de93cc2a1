"""All that may change with JAX: its internals, its versions, and fast paths that lean on XLA."""
