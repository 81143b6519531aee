"""Who sends what in each slot."""
