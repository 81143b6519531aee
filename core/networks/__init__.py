"""The Keras layers, torch modules and variables that a plugin holds. `held.py` is the way in."""
