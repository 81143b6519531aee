"""Running CPU kernels, and definitions among them."""
