"""A local search for any problem, by autograd."""
