"""Vectorised CPU kernels that every block shares, and the tools to write more."""
