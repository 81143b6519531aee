"""What a receiver estimates from a frame before its first stage."""
