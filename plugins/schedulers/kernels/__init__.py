"""CPU kernels of the built-in schedulers."""
