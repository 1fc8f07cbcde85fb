"""Learned precoders for finite alphabets and the other GQMP problems."""

from typing import Any

import torch
from torch import Tensor, nn

from torchsec.algorithms.gqmp.base import merit
from torchsec.algorithms.gqmp.model import Model as Program
from torchsec.core.errors import check_count
from torchsec.core.linalg import safe_divide, safe_sqrt
from torchsec.core.method import Outcome
from torchsec.core.tree import best_rows, repeat, take
from torchsec.models.base import Model
from torchsec.models.layers import Cell, linear, schedule, soft_log, softly_within
from torchsec.problems.precoding.base import Precoding

_TABLE = 8


def _length(z: Tensor) -> Tensor:
    return safe_sqrt(z.square().sum(-1, keepdim=True))


def _on_the_edge(program: Program, z: Tensor) -> Tensor:
    loads = program.loads(z).amax(1, keepdim=True) if program.limits.shape[1] else z.square().sum(1, keepdim=True)
    return safe_divide(z, safe_sqrt(loads))


class LearnedStarts(nn.Module):
    """Learned first precoders. All messages get the same one, and larger sizes repeat the table."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.table = nn.Parameter(0.5 * torch.randn(count, _TABLE, _TABLE, 2, dtype=torch.float64))

    def forward(self, problem: Precoding, program: Program) -> Tensor:
        """The points [B·count, size]."""
        rows, columns = (torch.arange(size, device=problem.device) for size in program.layout[:2])
        rows, columns = rows % problem.sizes["Nt"], columns % (len(columns) // problem.message_count)
        x = torch.view_as_complex(self.table)[:, rows % _TABLE][:, :, columns % _TABLE]
        # The turn keeps the repeated columns of a large precoder independent.
        x = x * torch.exp(1j * (rows[:, None] * (columns // _TABLE)).double())
        return _on_the_edge(program, program.layout.coordinates(x).repeat(problem.batch_shape[0], 1))


class PrecoderPredictor(Model):
    """Climbs from learned starts along a learned mix of the rates' gradients.

    One small network, shared by every pair of a receiver and an eavesdropper, gives their weights, and from them the
    step's length, its momentum and the power. So it runs at any number of users and antennas.

    Args:
        layers: the number of steps.
        width: the number of hidden features of each pair.
        starts: how many learned starts run side by side.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("secure-multicast").scenario().sample(2)
        >>> ts.solve(problem, PrecoderPredictor()).value.requires_grad
        True
    """

    problem_type = Precoding
    calls_autograd = True

    def __init__(self, layers: int = 6, width: int = 16, starts: int = 1, **options: Any) -> None:
        sizes = {"layers": layers, "width": width, "starts": starts}
        super().__init__({name: check_count(name, size, 1) for name, size in sizes.items()}, **options)
        self.layers, self.width, self.count = layers, width, starts
        self.starts, self.rates = LearnedStarts(starts), Cell(7, 2 * width, width, 1, layers)
        self.overall = nn.ModuleList(linear(2 * width, 3, zero=True) for _ in range(layers))
        self.sharpness, self.log_length = schedule(layers, 1.0, 2.5), schedule(layers, -0.7, -2.5)

    def footprint(self, problem: Precoding) -> int:
        return self.count * self.layers * problem.step_bytes(coarse=True)

    def run(self, problem: Precoding, start: Any) -> Outcome:
        exact = problem.model()
        # With rate constraints, the final scaling sets the power, so the steps raise the worst margin.
        program = repeat(exact, self.count).coarse()._replace(seeking=exact.constraints > 0)
        z = self.starts(problem, program)
        level, velocity = torch.zeros_like(z[:, :1]), torch.zeros_like(z)
        hidden = z.new_zeros(len(z), program.objectives, self.width)
        for layer in range(self.layers):
            values, jacobian = program.linearise(z * level.exp())
            losses, slopes = values[:, : program.objectives], jacobian[:, : program.objectives]
            worst, radial = losses.amax(1, keepdim=True), (slopes * z[:, None]).sum(2)
            gaps = (losses - worst) / (worst.abs() + 0.05)
            features = [gaps.tanh(), (10 * gaps).exp(), (3 * worst).tanh(), worst / 8, level / 2]
            features += [safe_divide(radial, _length(slopes)[..., 0] * _length(z)), soft_log(_length(slopes)[..., 0])]
            context = torch.cat([hidden.mean(1, True), (4 * gaps).softmax(1)[:, None] @ hidden], 2)
            hidden, (preference,) = self.rates(layer, features, hidden, context)
            weights = (self.sharpness[layer].exp() * gaps + preference).softmax(1)[:, None]
            summary = torch.cat([hidden.mean(1), (weights @ hidden)[:, 0]], 1)
            length, momentum, louder = self.overall[layer](summary).split(1, 1)

            slope, normal = (weights @ slopes)[:, 0], z
            if program.limits.shape[1]:
                normal = ((30 * program.loads(z)).softmax(1)[:, None] @ program.load_gradients(z))[:, 0]
            outward = (slope * z).sum(1, keepdim=True)
            steepness = _length(slope)
            slope = slope - safe_divide(outward, (normal * z).sum(1, keepdim=True)) * normal
            stride = (self.log_length[layer] + softly_within(length, 4)).exp() * _length(z)
            velocity = (momentum + 0.3).tanh() * velocity - stride * safe_divide(
                slope, _length(slope) + 0.1 * steepness
            )
            z = _on_the_edge(program, z + velocity)
            level = (level + louder).clamp(-12, 12 if program.seeking else 0)
        z = z * level.exp()
        if self.count > 1:
            functions = program.functions(z.detach()).detach()
            losses = program.to_losses(functions).amax(1) if program.seeking else merit(program, functions)
            z = take(z, best_rows(losses.view(-1, self.count)))
        return Outcome(problem.finish(exact, z))
