"""Convex models of a statement around a point: what DCA, its unrolling and the graph predictor step on."""
