"""A pattern as one differentiable receiver, with its parameters, weights and costs."""
