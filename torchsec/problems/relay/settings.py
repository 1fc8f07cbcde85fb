"""What the relays' Newton search shares between torch and its kernel."""

# Screened starts are near an optimum, and a larger barrier would push them out of its basin.
FIRST_MU = 3e-3
# The pilot run starts far from one.
PILOT_MU = 3e-2
# Candidates are compared once their error, in nats, is this small.
ROUGH = 2e-3
# The problems, as the kernel knows them.
AF, DF, JAMMING, MULTICAST = range(4)
