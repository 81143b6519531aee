"""Deep unfolding: training a receiver's parameters, with their gradient or without."""
