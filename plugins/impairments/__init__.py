"""Impairments."""
