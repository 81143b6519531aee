"""Whole jobs on one receiver or channel, from a bench to a logged result and its files."""
