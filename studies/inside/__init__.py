"""Looking inside a receiver: the worth of its LLRs, and its integer test vectors."""
