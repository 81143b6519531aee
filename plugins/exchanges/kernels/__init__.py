"""CPU kernels of the built-in exchanges."""
