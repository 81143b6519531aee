"""CPU kernels of the built-in decoders."""
