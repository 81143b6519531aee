"""The kernels of `maths/message_passing.py`."""
