"""All that may change with JAX: its internals, its versions, and tricks that lean on XLA."""
