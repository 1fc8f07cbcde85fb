"""A statement as sums of scalar functions, whose exact Hessian costs no more than its sparsity asks."""
