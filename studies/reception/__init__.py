"""What `receive` and `record` read and write."""
