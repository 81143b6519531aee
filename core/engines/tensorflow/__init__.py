"""Running the blocks' TensorFlow definitions."""
