"""A link joins a scenario, the air and the front end: from a seed to the samples that a receiver gets."""
