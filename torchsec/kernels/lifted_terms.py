"""The kinds of term in `lifted.py`, apart from it so that naming them does not import Numba."""

# A term is its coefficient times y, ln y, yᵖ, exp(y − p) or (y − p)², for its parameter p.
LINEAR, LOG, POWER, EXP, SQUARE = range(5)
