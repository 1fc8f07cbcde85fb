"""A statement in the products of its amplitudes: its semidefinite relaxation, and branch and bound on that."""
