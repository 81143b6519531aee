"""The differentiable helpers that definitions are written with."""
