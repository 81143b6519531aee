"""CPU kernels of the built-in codes."""
