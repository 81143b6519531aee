"""CPU kernels of the built-in estimators."""
