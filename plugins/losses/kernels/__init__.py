"""CPU kernels of the built-in losses."""
