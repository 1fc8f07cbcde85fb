"""What `BeamNetwork` sees of its iteration. No feature changes with the units, and each is of about size 1."""

import torch
from torch import Tensor

from torchsec.core.linalg import TINY
from torchsec.modelling.surrogate.beam_step import Iteration, real_products, squashed
from torchsec.modelling.surrogate.multipliers import signed_log

OF_EDGES, OF_STREAMS, OF_CONSTRAINTS, OF_GRADIENTS, OVERALL = 8, 8, 5, 4, 4


def _at_two_scales(violations: Tensor) -> list[Tensor]:
    return [signed_log(5 * violations) / 2, squashed(40 * violations)]


def of_edges(state: Iteration) -> list[Tensor]:
    """Each is [received, B]."""
    edges, count = state.edges, state.edges.received
    norms, usual_norms = state.edge_norms[:count], edges.of_streams[:count] @ state.sizes * state.level
    gains, powers = (edges.traces(x)[:count] + TINY for x in (state.gains, state.powers))
    # The effect that the edge would have if its stream were isotropic, for a norm of 1.
    steepness, effects = edges.sums(state.slopes * state.gains)[:count] / state.unit, state.effects[:count]
    zeros = torch.zeros_like(gains)
    uncertainty = zeros if state.error_gains is None else edges.traces(state.error_gains)[:count].abs() / gains
    return [
        signed_log(effects * (3 / state.unit)),
        signed_log(steepness * norms) / 2,
        signed_log(3 * steepness * usual_norms) / 2,
        squashed(1e3 * steepness * usual_norms),
        (powers.abs() / (gains.abs() * norms + TINY) + 1e-5).log() / 4 + 0.3,
        (1e3 * uncertainty.abs()).log1p() / 4,
        *(
            [zeros] * 2
            if state.pushes is None
            else _at_two_scales(state.pushes[:count] / (effects.abs() + 1e-3 * state.unit))
        ),
    ]


def of_streams(state: Iteration) -> list[Tensor]:
    """Each is [streams, B]."""
    layouts = state.streams.layouts.values()
    kinds = state.norms.new_tensor([[x.entries.shape[2] > 1, x.is_power] for x in layouts for _ in x.entries])
    return [
        signed_log(state.log_ratios),
        state.cosines,
        (1.0001 - state.cosines).log() / 4 + 1,
        (state.shares / state.level + 1e-4).log() / 3,
        *_at_two_scales(state.stream_violations),
        *kinds.T[..., None].expand(-1, *state.norms.shape),
    ]


def of_constraints(state: Iteration) -> list[Tensor]:
    """Each is [C, B]."""
    own = state.multipliers
    is_floor = state.form.is_floor[state.streams.soft, None].double().expand_as(own.violations)
    return [*_at_two_scales(own.violations), signed_log(5 * own.last_violations) / 2, own.logarithms / 4, is_floor]


def of_gradient(state: Iteration, name: str) -> tuple[Tensor, list[Tensor]]:
    """The gradient of another variable, with entries of mean square 1; and features [B]."""
    gradient, move = state.gradients[name], state.moves[name]
    count = gradient.shape[:-1].numel()
    square, length = real_products(gradient, gradient) + 1e-20, (real_products(move, move) / count + 1e-12).sqrt()
    direction, kind = gradient * (count / square).sqrt(), torch.full_like(length, state.form.variables[name].has_angles)
    return direction, [(square * count).log() / 6, real_products(direction, move) / (count * length), length, kind]


def overall(state: Iteration) -> list[Tensor]:
    """Each is [B]."""
    benefit, violations = state.benefit / (state.unit * len(state.norms)), state.multipliers.violations
    worst = signed_log(5 * violations.amax(0)) / 2 if len(violations) else torch.zeros_like(benefit)
    return [signed_log(10 * benefit) / 2, squashed(100 * benefit), state.load, worst]
