"""Where a design sends its messages and its noise."""
