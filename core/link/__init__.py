"""From a scenario and a seed to the samples that a receiver gets."""
