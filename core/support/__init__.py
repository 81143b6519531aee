"""Errors, limits, lazy imports, progress, digests, options, and reading and writing files."""
