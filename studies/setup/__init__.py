"""What a study starts from: scenarios, shipped receivers, a bench and its workers."""
