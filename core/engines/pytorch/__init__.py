"""Running definitions that are written in PyTorch. Both engines call them; this is no third one."""
