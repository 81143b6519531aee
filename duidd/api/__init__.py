"""A function for each command. Import them from `duidd` itself."""
