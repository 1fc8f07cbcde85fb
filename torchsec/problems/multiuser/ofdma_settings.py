"""What the search for jammers' powers shares between torch and its kernel."""

# The deviation of the logarithm of a random start's shares. Good shares span decades.
START_SPREAD = 1.4
# The least share during the search, which lets it grow again, and afterwards, when it must cost nothing.
SEARCH_FLOOR, FINAL_FLOOR = 1e-8, 1e-14
