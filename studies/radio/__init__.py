"""From a radio's files to transport blocks, and back."""
