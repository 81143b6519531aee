"""CPU kernels of the built-in detectors."""
