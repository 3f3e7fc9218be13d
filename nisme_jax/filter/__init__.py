"""The filter bank: pure JAX, no I/O."""
