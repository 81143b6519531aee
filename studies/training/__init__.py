"""Deep unfolding: gradient descent on a receiver's parameters."""
