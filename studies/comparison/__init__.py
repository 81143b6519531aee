"""Receivers side by side, on one scenario or over a sweep of them."""
