"""The 5G NR uplink (PUSCH), a file for each step of the standard."""
