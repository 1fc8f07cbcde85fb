"""A distribution over whole problems."""

import inspect
import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsec.channels.distributions import Distribution, as_shape
from torchsec.core.device import require_memory
from torchsec.core.errors import DerivedSeed, InputError, check_count, unknown
from torchsec.core.fields import batch_shape, convert
from torchsec.core.problem import Problem
from torchsec.core.summary import axes_text
from torchsec.problems.names import problem_class


def derive_seed(seed: int, *labels: str | int) -> int:
    """An independent seed for each sequence of labels."""
    words = [zlib.crc32(label.encode()) if isinstance(label, str) else label for label in labels]
    sequence = np.random.SeedSequence(check_count("seed", seed), spawn_key=words)
    return DerivedSeed(sequence.generate_state(1, np.uint64)[0] >> 1)


class Scenario:
    """A problem whose fields are values or distributions.

    Each field has its own random stream, so a change to one leaves the draws of the others as they were.

    Example:
        >>> from torchsec.channels import Rayleigh
        >>> scenario = Scenario("mimo-wiretap", h_bob=Rayleigh((2, 4)), h_eve=Rayleigh((3, 4)), power="10 dB")
        >>> scenario.sample(100, seed=1)
        MimoWiretap(batch_shape=(100,), Nt=4, Nb=2, Ne=3)
    """

    def __init__(self, problem: type[Problem] | str, **fields: Any) -> None:
        self.problem = problem_class(problem) if isinstance(problem, str) else problem
        self.fields, self.notes = fields, list[str]()
        parameters = inspect.signature(self.problem).parameters
        for name in fields:
            if name not in parameters:
                raise unknown(f"{self.problem.name} field", name, parameters)
        for name, parameter in parameters.items():
            if parameter.default is parameter.empty and name not in fields:
                raise InputError(f"{name}: is required by {self.problem.name}")
        declared = self.problem.fields
        self.distributions = {name: value for name, value in fields.items() if isinstance(value, Distribution)}
        self._fixed = {
            name: convert(name, declared[name], value)
            for name, value in fields.items()
            if name in declared and name not in self.distributions and value is not None
        }
        self.fixed_batch = tuple(batch_shape(declared, self._fixed))
        noises = [self._fixed.get(x, None if x in fields else 1.0) for x in declared if declared[x].kind == "noise"]
        levels = {float(x) if x is not None and torch.as_tensor(x).numel() == 1 else None for x in noises}
        for name in self.distributions.keys() - declared.keys():
            raise InputError(f"{name}: is an option of {self.problem.name}, so it cannot be a distribution")
        noise, earlier = next(iter(levels)) if len(levels) == 1 else None, list[Distribution]()
        for name in (name for name in declared if name in self.distributions):
            self.distributions[name] = (
                self.distributions[name].for_field(name, declared[name], noise).beside(name, earlier)
            )
            earlier.append(self.distributions[name])
        self._noise_scales = {
            name: scale for name, source in self.distributions.items() if (scale := source.noise_scale()) is not None
        }

    @cached_property
    def _make(self) -> Callable[..., Problem]:
        return self.problem.drawing(self.fields, self.distributions)

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name != "_make"}

    def sample(self, batch: int | Sequence[int] = (), *, seed: int = 0) -> Problem:
        """A batch of problems. Where the fixed fields have batch axes, these follow the ones asked for."""
        return self._with_draws(self.fields, as_shape("batch", batch, 0) + self.fixed_batch, seed)

    def take_rows(self, rows: Tensor, *, seed: int = 0) -> Problem:
        """The fixed fields' instances at these positions of their flattened batch, each with draws of its own."""
        picked, index = {}, torch.unravel_index(rows, self.fixed_batch)
        for name, tensor in self._fixed.items():
            if (rank := tensor.ndim - len(self.problem.fields[name].axes)) > 0:
                picked[name] = tensor.expand(self.fixed_batch + tensor.shape[rank:])[index]
        return self._with_draws(self.fields | picked, (len(rows),), seed)

    def resized(self, sizes: Mapping[str, int]) -> "Scenario":
        """The same scenario, whose distributions draw these lengths of the named axes.

        Fixed fields stay as they are.
        """
        if not sizes:
            return self
        axes = {name: tuple(map(str, self.problem.fields[name].axes)) for name in self.distributions}
        return Scenario(
            self.problem, **self.fields | {x: self.distributions[x].resized(axes[x], sizes) for x in self.distributions}
        )

    def coordinates(self) -> list[str]:
        """The coordinates of its geometry's nodes, such as `bob.x`."""
        return list(dict.fromkeys(name for source in self.distributions.values() for name in source.coordinates()))

    def tied_fields(self) -> list[str]:
        """Those that a node's own noise ties to the draws. Change them in the scenario, and not in its problems."""
        fields, scaled = self.problem.fields.items(), self._noise_scales
        return [name for name, field in fields if field.error_of in scaled or (scaled and field.kind == "noise")]

    def moved(self, places: Mapping[str, float]) -> "Scenario":
        """The same scenario with nodes at other coordinates. A seed gives the same fading there."""
        for name in set(places) - set(self.coordinates()):
            raise unknown("coordinate", name, self.coordinates())
        return Scenario(self.problem, **self.fields | {name: x.moved(places) for name, x in self.distributions.items()})

    def _with_draws(self, given: dict[str, Any], shape: tuple[int, ...], seed: int) -> Problem:
        count, needed = math.prod(shape), {name: x.draw_bytes() for name, x in self.distributions.items()}
        work = f"{max(needed, key=needed.__getitem__, default='')}: drawing {count:,} instance{'s' * (count != 1)}"
        require_memory(count * sum(needed.values()), work, "Make it smaller, or draw fewer at a time (`chunk_size`)")
        drawn = {
            name: source.sample(shape, seed=derive_seed(seed, source.stream or name))
            for name, source in self.distributions.items()
        }
        for name, tensor in drawn.items():
            field, own = self.problem.fields[name], tuple(tensor.shape[len(shape) :])
            if field.kind != "channel" and not own:
                drawn[name] = tensor.reshape(shape + (1,) * len(field.axes))
            elif len(own) != len(field.axes):
                raise InputError(f"{name}: the distribution has shape {own}, but the field is {axes_text(field.axes)}")
        fields: dict[str, Any] = given | drawn
        for name, field in self.problem.fields.items():
            if field.error_of in self._noise_scales and fields.get(name) is not None:
                fields[name] = self._scaled_error(name, convert(name, field, fields[name]))
        problem = self._make(fields, seed)
        return problem.map_fields(lambda field, tensor: tensor.expand(shape + tuple(problem.shape_of(field.axes))))

    def _scaled_error(self, name: str, error: Tensor) -> Tensor:
        """An error is in its channel's units, so it follows when a node's own noise scales that channel."""
        field = self.problem.fields[name]
        scale = self._noise_scales[str(field.error_of)] ** (1 if field.is_power else 0.5)
        if (scale == scale[0]).all():
            return error * scale[0]
        if not field.axes:
            raise InputError(f"{name}: is one number, so the receivers of {field.error_of} must have one noise level")
        return error * scale
