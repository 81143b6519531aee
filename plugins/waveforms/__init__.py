"""Built-in waveforms."""
