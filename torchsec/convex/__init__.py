"""Convex steps: closed forms, projections, small solvers, and the bridge to cvxpylayers."""
