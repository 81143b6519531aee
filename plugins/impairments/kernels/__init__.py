"""CPU kernels of the built-in impairments."""
