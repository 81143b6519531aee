"""From a radio's file to decoded slots. Start reading at `opening.py` and `decoding.py`."""
