"""CPU kernels of the built-in refiners."""
