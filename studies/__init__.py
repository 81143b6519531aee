"""Simulation, training, search and their records."""
