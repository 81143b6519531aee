"""Where a recording's slots lie, and which grants are theirs. Pilots propose, and decoding confirms."""
