"""The page that reports a study."""
