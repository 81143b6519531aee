"""Monte-Carlo error rates, their intervals, and the Eb/N0 at a target BLER."""
