"""A receiver inside the user's own TensorFlow code. Importing these modules imports Keras."""
