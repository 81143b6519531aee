"""Where the slots lie in a recording, and which numbers they have."""
