"""The default solver: Newton's method on a thin factor F of Q = F Fᴴ, stopped by the certificate.

Every point that meets the optimality conditions in Q is a global optimum, so a local method suffices. At the optimum
the Lagrangian's curvature along D, with X = D Fᴴ + F Dᴴ and M = Λ − G, is

    tr(Λ X (Λ + 2 Ze) X) + 2 tr(M D (I + Fᴴ Wb F)⁻¹ Dᴴ).

With |M| for M this form is never negative and is still exact at the optimum. So each step ascends, saddles repel, and
the convergence is quadratic.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.convex.diagonal_budgets import element_multipliers, factor_loads, shrink_factor
from torchsec.convex.nonnegative_qp import nonnegative_qp, solve_on_support
from torchsec.core.linalg import (
    EPS,
    TINY,
    abs2,
    add_diagonal,
    cholesky,
    diagonal,
    from_real,
    gram,
    identity,
    inner,
    matvec,
    outer,
    safe_sqrt,
    solve_lower,
    solve_upper,
    to_real,
)
from torchsec.core.loop import Progress
from torchsec.core.method import Outcome
from torchsec.core.search import backtrack
from torchsec.core.spectral import matrix_function
from torchsec.core.tree import by_group
from torchsec.kernels.batch import can_compile, field_rows, optional_rows
from torchsec.kernels.method import BOUND, Answer, CompiledMethod, Part, reported
from torchsec.problems.wiretap.base import WiretapMethod, gap_progress
from torchsec.problems.wiretap.beams import start_factor, stream_counts
from torchsec.problems.wiretap.certificate import Reception, certify, cone_multiplier, estimate_multipliers, reception
from torchsec.problems.wiretap.link import Link, in_row_space
from torchsec.problems.wiretap.model import Covariance, MimoWiretap

# Past this size of the Newton matrix, the torch path's LAPACK is the faster.
_MOST_COMPILED_UNKNOWNS = 1024


class _State(NamedTuple):
    factor: Tensor
    multipliers: Tensor


class _Local(NamedTuple):
    bob: Reception
    eve: Reception
    dual_curvature: Tensor  # |M|
    least: Tensor  # the least eigenvalue of M


class _Model(NamedTuple):
    """What the quadratic model at F is made of."""

    factor: Tensor
    gradient: Tensor
    inverse_root: Tensor
    multipliers: Tensor
    weights: Tensor
    eve_slope: Tensor
    dual_curvature: Tensor


class _Move(NamedTuple):
    """The curve F + s·direction + s²·bend, which keeps the active budgets to second order."""

    direction: Tensor
    bend: Tensor
    multipliers: Tensor


class Newton(WiretapMethod, CompiledMethod):
    """Newton's method to a certified global optimum. `tol` is the proven gap in bits."""

    tol = 5e-7
    max_steps = 500
    polishing_steps = 2

    def prepare(self, problem: MimoWiretap) -> Link:
        return in_row_space(problem.link())

    def footprint(self, problem: MimoWiretap) -> int:
        antennas = problem.sizes["Nt"]
        return super().footprint(problem) + 160 * (antennas * min(antennas, problem.sizes["Nb"])) ** 2

    def _unknowns(self, problem: MimoWiretap) -> int:
        sizes = problem.sizes
        size = sizes["Nt"] if problem.antenna_power is not None else min(sizes["Nt"], sizes["Nb"] + sizes["Ne"])
        return 2 * size * min(size, sizes["Nb"])

    def has_kernel(self, problem: MimoWiretap) -> bool:
        return self._unknowns(problem) <= _MOST_COMPILED_UNKNOWNS

    def kernel_bytes(self, problem: MimoWiretap) -> int:
        return 16 * self._unknowns(problem) ** 2 + 512 * max(problem.sizes.values()) ** 2

    def kernel_input(self, problem: MimoWiretap) -> tuple[Any, tuple[Part, ...], int]:
        from torchsec.problems.wiretap.kernel import Wiretap

        channels = field_rows(problem.h_bob, 2, complex), field_rows(problem.h_eve, 2, complex)
        total, each = optional_rows(problem.power, 0), optional_rows(problem.antenna_power, 1)
        given = Wiretap(
            *channels, total, each, field_rows(problem.noise, 0), problem.bits_per_nat, self.tol, self.max_steps
        )
        return given, ((complex, problem.sizes["Nt"] ** 2),), total.shape[1] + each.shape[1]

    def solve_plainly(self, problem: MimoWiretap) -> Outcome:
        """For a problem in double precision with one batch axis, and without a gradient: by the kernel where it can."""
        if problem.device.type == "cpu" and self.has_kernel(problem) and can_compile():
            outcome = self.run_kernel(problem, None)[0]
            if outcome.value is not None and outcome.value.isfinite().all():
                return outcome
        outcome = self.run(problem, None)
        return outcome._replace(value=problem._value(outcome.solution))

    def kernel_details(self, problem: MimoWiretap, answer: Answer, outcome: Outcome) -> Outcome:
        solution = outcome.solution if problem.has_complex_channels else Covariance(outcome.solution[0].real.clone())
        return outcome._replace(solution=solution, bound=reported(answer, BOUND, problem.batch_shape))

    def init(self, data: Link, start: Covariance | None) -> _State:
        factor = start_factor(data)
        if start is not None:
            factor = shrink_factor(data.weights, _factor_of(data.from_physical(start.covariance), factor))
        gradient = reception(data.bob, factor).gradient - reception(data.eve, factor).gradient
        return _State(factor, estimate_multipliers(data, factor, gradient))

    def evaluate(self, data: Link, state: _State) -> _Local:
        bob, eve = reception(data.bob, state.factor), reception(data.eve, state.factor)
        dual_curvature, spectrum = matrix_function(
            cone_multiplier(data, state.multipliers, bob, eve), torch.abs, torch.sign
        )
        return _Local(bob, eve, dual_curvature, spectrum[:, 0])

    def terminate(self, data: Link, state: _State, local: _Local) -> Progress:
        certificate = certify(data, *state, local.bob, local.eve, local.least)
        return gap_progress(data, local.bob.nats - local.eve.nats, certificate.bound)

    def step(self, data: Link, state: _State, local: _Local) -> _State:
        bob, eve = local.bob, local.eve
        gradient = bob.gradient - eve.gradient
        model = _Model(
            state.factor, gradient, bob.inverse_root, state.multipliers, data.weights, eve.slope, local.dual_curvature
        )
        move = by_group(stream_counts(state.factor), _newton_move, model)

        rounding = 16 * EPS * (1 + bob.nats + data.strength())
        promise = 2 * inner(gradient, move.direction).relu()
        length = backtrack(_ascends, (data, state.factor, move, bob.nats - eve.nats - rounding, promise))
        return _State(
            _moved(data, state.factor, move, length), state.multipliers.lerp(move.multipliers, length.sqrt()[:, None])
        )

    def covariance(self, data: Link, state: _State) -> Tensor:
        return outer(state.factor)


def _factor_of(covariance: Tensor, frame: Tensor) -> Tensor:
    """A factor as wide as `frame` (Nyström's), which is exact where the covariance's rank allows.

    A trace of the frame is mixed in, since a column that is exactly zero could never grow.
    """
    spread = (covariance + 1e-9 * outer(frame)) @ frame
    core = frame.mH @ spread
    root = cholesky(add_diagonal(core, (diagonal(core) == 0) + 1e-13 * diagonal(core)))
    return solve_lower(root, spread.mH).mH


def _moved(link: Link, factor: Tensor, move: _Move, length: Tensor) -> Tensor:
    length = length[:, None, None]
    return shrink_factor(link.weights, factor + length * (move.direction + length * move.bend))


def _ascends(data: tuple[Link, Tensor, _Move, Tensor, Tensor], length: Tensor) -> Tensor:
    link, factor, move, floor, promise = data
    return link.factor_rate(_moved(link, factor, move, length)) >= floor + 1e-2 * length * promise


def _newton_move(streams: int, model: _Model) -> _Move:
    """The step of sequential quadratic programming, in the first `streams` columns alone."""
    if streams == 0:
        return _Move(
            torch.zeros_like(model.factor), torch.zeros_like(model.factor), torch.zeros_like(model.multipliers)
        )
    unused = model.factor.shape[-1] - streams
    factor, gradient, weights = model.factor[..., :streams], model.gradient[..., :streams], model.weights
    elements = element_multipliers(weights, model.multipliers)
    residual = gradient - elements[..., None] * factor
    # An antenna without a multiplier would leave the model flat, so all get a multiplier that fades with the residual.
    misfit = safe_sqrt(abs2(factor.mH @ residual).sum((1, 2))) / abs2(factor).sum((1, 2))
    elements = elements + 0.1 * misfit[:, None]
    narrow = model._replace(factor=factor, inverse_root=model.inverse_root[:, :streams, :streams])
    root = cholesky(_curvature(narrow, elements))

    def unwhitened(whitened: Tensor) -> Tensor:
        return from_real(solve_upper(root, whitened[..., None])[..., 0], factor.is_complex()).reshape(factor.shape)

    columns = torch.cat([residual[:, None], weights[..., None] * factor[:, None]], 1)
    whitened = solve_lower(root, to_real(columns.flatten(2)).mT)
    ascent, normals = whitened[..., 0], whitened[..., 1:]
    coupling = normals.mT @ normals
    linear = matvec(normals.mT, ascent) + matvec(coupling, model.multipliers) + (factor_loads(weights, factor) - 1) / 2
    multipliers = nonnegative_qp(coupling, linear, model.multipliers > 0)
    direction = unwhitened(ascent - matvec(normals, multipliers - model.multipliers))

    bend = torch.zeros_like(direction)
    if weights.shape[1] > 1:
        bend = unwhitened(
            -matvec(normals, solve_on_support(coupling, factor_loads(weights, direction) / 2, multipliers > 0))
        )
    pad = torch.nn.functional.pad
    return _Move(pad(direction, (0, unused)), pad(bend, (0, unused)), multipliers)


def _curvature(model: _Model, elements: Tensor) -> Tensor:
    """Half the curvature form as a real matrix over the entries of D, made definite along F·(skew matrix)."""
    factor = model.factor
    count, antennas, streams = factor.shape
    size = antennas * streams
    eve_side = add_diagonal(2 * model.eve_slope, elements)
    priced, received = elements[..., None] * factor, eve_side @ factor
    # Rotating F leaves Q alone. Penalising the skew part of Fᴴ D picks one of the equivalent steps.
    gauge = elements.mean(1)[:, None, None] * factor

    lefts = [elements.diag_embed().to(factor.dtype), eve_side, model.dual_curvature, gauge @ factor.mH]
    rights = [factor.mH @ received / 2, factor.mH @ priced / 2, gram(model.inverse_root)]
    rights.append(identity(factor).expand(count, -1, -1))
    sesquilinear = torch.stack(lefts, -1).flatten(1, 2) @ torch.stack(rights, 1).flatten(2)
    sesquilinear = sesquilinear.view(count, antennas, antennas, streams, streams).permute(0, 1, 4, 2, 3)
    lefts, rights = [priced / 2, received / 2, -gauge], [received, priced, factor]
    bilinear = torch.stack(lefts, -1).flatten(1, 2) @ torch.stack(rights, 1).flatten(2)
    bilinear = bilinear.view(count, antennas, streams, antennas, streams).permute(0, 1, 4, 3, 2)

    on_real = sesquilinear + bilinear
    if factor.is_complex():
        on_imaginary = sesquilinear - bilinear
        top, bottom = (
            torch.stack([on_real.real, -on_imaginary.imag], 3),
            torch.stack([on_real.imag, on_imaginary.real], 3),
        )
        matrix = torch.stack([top, bottom], 1).view(count, 2 * size, 2 * size)
    else:
        matrix = on_real.reshape(count, size, size)
    return add_diagonal(matrix, 64 * EPS * diagonal(matrix).detach().amax(1, keepdim=True) + TINY)
