"""The pattern language, and its canonical spelling."""
