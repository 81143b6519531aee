"""Kernels of `maths/filters.py`: soft cancellation and a linear filter in one pass."""
