"""From coded bits to the samples at the antennas: the transmitter, the channels and the noise."""
