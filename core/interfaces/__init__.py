"""What a plugin implements and is given: one file a kind."""
