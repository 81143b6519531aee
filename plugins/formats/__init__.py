"""The formats of recordings and of logs."""
