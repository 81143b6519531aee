"""A receiver inside the user's own TensorFlow or PyTorch code. Each layer's module imports its framework."""
