import math

import pytest
import torch

import torchsec as ts
from helpers import close, randn, wiretap
from torchsec.problems.wiretap.barrier import Barrier, _Minimax


@pytest.mark.parametrize("degraded", [False, True])
@pytest.mark.parametrize("real", [False, True])
def test_analytic_derivatives_against_autograd(degraded, real):
    link = wiretap(1, (2, 2, 3), "both", real=real).link()
    minimax, t = _Minimax(link, degraded), torch.tensor([3.0]).double()
    point = 0.02 * randn(1, minimax.dimension, real=True)
    point[:, :3] += 0.25

    def objective(z):
        covariance, noise = minimax.matrices(z)
        slack = 1 - link.weights[0] @ covariance[0].diagonal().real
        barrier = torch.linalg.slogdet(covariance)[1] - torch.linalg.slogdet(noise)[1] + slack.log().sum()
        return (minimax.terms(link, z, t).value + barrier / t).sum()

    gradient, hessian = minimax.derivatives(link, point, t)
    close(gradient, torch.autograd.functional.jacobian(objective, point), 1e-10)
    close(hessian[0], torch.autograd.functional.hessian(objective, point)[0, :, 0], 1e-9)


def test_the_papers_gap_bound_holds_at_every_centre():
    problem = wiretap(1, (3, 2, 4))
    link, solver, capacity = problem.link(), Barrier(), ts.solve(problem).value * math.log(2)
    minimax, state, centres = _Minimax(link, False), solver.init(link, None), 0
    for _ in range(40):
        state = solver.step(link, state, None)
        path = state.path
        if path.centred:
            centres += 1
            value = minimax.terms(link, path.point, path.t).value
            # Nt + 1 for the covariance and its budget, which here equals Nb + Ne for the noise.
            assert (value - capacity).abs() <= 5 / path.t
            close((minimax.bound(link, path) - value) * path.t, 5, 1e-2)
    assert centres >= 5
