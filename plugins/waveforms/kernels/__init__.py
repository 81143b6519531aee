"""CPU kernels of the built-in waveforms."""
