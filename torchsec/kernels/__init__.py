"""The search engines, compiled by Numba for CPU inputs. Importing this package does not import Numba."""
