"""Recorded slots of the 5G uplink."""
