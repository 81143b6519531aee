"""Built-in codes."""
