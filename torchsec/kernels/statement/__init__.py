"""The compiled search over any statement. `kernel.py` puts the other files together."""
