"""The 5G NR uplink (PUSCH) with CP-OFDM, a file for each step of the standard."""
