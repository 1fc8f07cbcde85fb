"""A DC program of your own: the complex filter that passes a given signal power with the least interference.

    minimise ‖B x‖²  subject to  ‖A x‖² ≥ 1

The constraint is not convex. The optimum is known, as the least generalised eigenvalue of (Bᴴ B, Aᴴ A).
"""

import cvxpy as cp
import torch

import torchsec as ts
from torchsec.algorithms import DCProgram, Term

signal = ts.channels.Rayleigh((2, 4)).sample(16, seed=0).requires_grad_()
interference = ts.channels.Rayleigh((6, 4)).sample(16, seed=1)


def surplus(x, data):
    return (data.A @ x[..., None]).abs().square().sum((1, 2)) - 1


x, B = cp.Variable(4, complex=True), cp.Parameter((6, 4), complex=True, name="B")
program = DCProgram(
    x,
    objective=Term(convex=cp.sum_squares(B @ x)),
    constraints=[Term(subtracted=surplus)],  # −surplus(x) ≤ 0
    data={"A": signal, "B": interference},
)
result = ts.solve(program, "dca2", starts=2, backward="implicit")

whitened = signal @ torch.linalg.inv(torch.linalg.qr(interference).R)
optimum = torch.linalg.svdvals(whitened)[:, 0] ** -2
ours, exact = (torch.autograd.grad(value.sum(), signal)[0] for value in (result.value, optimum))
print(f"value off by {(result.value - optimum).abs().max():.1e}, gradient by {(ours - exact).abs().max():.1e}")
