"""What `receive` writes, says and draws."""
