"""The centralised subproblem as a cvxpylayer."""

from typing import Any

import torch
from torch import Tensor

from torchsec.algorithms.sca.model import Logs, Subproblem
from torchsec.convex.layer import Program, solve_program
from torchsec.core.errors import InputError


def _affine_maps(logs: Logs) -> list[Tensor]:
    """[B, I, outputs, n + 1] for the scalar arguments, then for each pencil's real embedding."""
    maps = [torch.cat([logs.slopes, logs.offsets[..., None]], 3)]
    for pencil in logs.pencils:
        parts = torch.cat([pencil.slopes, pencil.base[:, :, None]], 2) + 0j
        embedded = torch.cat([torch.cat([parts.real, -parts.imag], 4), torch.cat([parts.imag, parts.real], 4)], 3)
        maps.append(embedded.flatten(3).mT)
    return maps


def _program(users: int, size: int, shared: int, kept: tuple[int, ...], private: tuple[int, ...]) -> Program:
    import cvxpy as cp

    x, linear, proximal = cp.Variable((users, size)), cp.Parameter((users, size)), cp.Parameter(nonneg=True)
    coupling, limit = cp.Parameter((shared, users * size)), cp.Parameter(shared)
    parameters, constraints = [linear, proximal, coupling, limit], [coupling @ cp.vec(x, order="C") <= limit]
    cost = cp.sum(cp.multiply(linear, x)) + proximal / 2 * cp.sum_squares(x)

    def arguments(outputs: int, is_matrix: bool) -> list[Any]:
        maps, side = cp.Parameter((users * outputs, size + 1)), round(outputs**0.5)
        parameters.append(maps)
        blocks = [maps[i * outputs : (i + 1) * outputs] for i in range(users)]
        flat = [block[:, :size] @ x[i] + block[:, size] for i, block in enumerate(blocks)]
        return [cp.reshape(vector, (side, side), order="C") for vector in flat] if is_matrix else flat

    for index, outputs in enumerate(kept):
        for argument in arguments(outputs, index > 0) if outputs else []:
            cost -= cp.log_det(argument) / 2 if index else cp.sum(cp.log(argument))
    for index, outputs in enumerate(private):
        constraints += [argument >> 0 if index else argument >= 0 for argument in arguments(outputs, index > 0)]
    return Program(cp.Problem(cp.Minimize(cost), constraints), parameters, [x, constraints[0].dual_variables[0]])


def minimise_with_layer(sub: Subproblem) -> tuple[Tensor, Tensor]:
    """The subproblem's solution and prices."""
    if not isinstance(sub.kept, Logs):
        raise InputError("backend: a torch function has no conic form; leave `convex` out, or use backend='native'")
    model, kept, private = sub.model, _affine_maps(sub.kept), _affine_maps(sub.model.private)
    shape = *sub.centre.shape[1:], model.limit.shape[1], *(tuple(m.shape[2] for m in ms) for ms in (kept, private))
    x, prices = solve_program(
        _program,
        shape,
        sub.linear - sub.proximal * sub.centre,
        torch.full_like(model.limit[:, 0], sub.proximal),
        model.coupling.movedim(1, 2).flatten(2),
        model.limit,
        *(maps.flatten(1, 2) for maps in kept + private if maps.shape[2]),
    )
    return x, prices
