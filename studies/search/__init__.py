"""The search for patterns under a budget."""
