"""Reading what users save, and writing without losing anything."""
