"""From slots to transport blocks. Start reading at `decoder.py`."""
