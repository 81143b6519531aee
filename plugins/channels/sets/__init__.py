"""Finite sets of channels: their files, their axes, and drawing from them."""
