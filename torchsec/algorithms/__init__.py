"""Optimisation methods that know nothing of radios."""
