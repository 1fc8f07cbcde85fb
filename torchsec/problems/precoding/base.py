"""What the precoding problems share (Jin, Zheng, Chen and Xiao)."""

import copy
import math
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from torchsec.algorithms.gqmp.model import Layout, Model
from torchsec.algorithms.gqmp.problem import MatrixProblem
from torchsec.core.errors import check_count
from torchsec.core.fields import Field
from torchsec.core.linalg import EPS, outer
from torchsec.core.tree import spread
from torchsec.information.alphabet import alphabet, constellation_points
from torchsec.information.finite import Finite
from torchsec.information.gaussian import gaussian_information, log_det_rate
from torchsec.information.nodes import rule_bytes
from torchsec.modelling import Complex, Program, at_most
from torchsec.modelling.constraints import Constraint
from torchsec.modelling.variable import Variable

NOISE = {"noise": Field("noise", (), "noise variance at every receive antenna")}
POWER = {"power": Field("budget", (), "total transmit power")}


class Precoder(NamedTuple):
    """The linear precoder: [..., Nt, streams], or [..., I, Nt, streams] for I messages."""

    precoder: Tensor


class Precoding(MatrixProblem[Precoder]):
    """X holds the messages' precoders side by side."""

    solution_type = Precoder
    has_messages: ClassVar[bool] = False

    noise: Tensor
    constellation: Any
    streams: int | None

    def __init__(self, tensors: Mapping[str, Any], constellation: Any, streams: int | None, **options: Any) -> None:
        self.symbols = constellation_points(constellation)
        streams = None if streams is None else check_count("streams", streams, 1)
        super().__init__(tensors, constellation=constellation, streams=streams, **options)
        self.stream_count, self.message_count = streams or self.sizes["Nt"], self.sizes["I"] if self.has_messages else 1
        self.solution_axes = {"precoder": ("I",) * self.has_messages + ("Nt", self.stream_count)}
        if self.symbols is not None:
            alphabet(self.symbols, self.message_count * self.stream_count)

    def value_bytes(self) -> int:
        size = 0 if self.symbols is None else len(self.symbols) ** (self.message_count * self.stream_count)
        return super().value_bytes() + 16 * size**2

    def shared_bytes(self) -> int:
        """The statement holds Python objects for each pair of a receiver and a message."""
        return 2**14 * (self.sizes.get("I", 1) + self.sizes.get("J", 0)) * self.message_count

    def with_gaussian_input(self) -> Self:
        changed = copy.copy(self)
        changed.symbols, changed.constellation = None, "gaussian"
        changed.option_values = self.option_values | {"constellation": "gaussian"}
        return changed

    def default_starts(self) -> int:
        return 4 if self.symbols is None and not self.has_messages else super().default_starts()

    def useful_streams(self) -> int:
        """How many streams of Gaussian input an optimum can need."""
        return self.sizes["Nt"]

    def layout(self, lean: bool = False) -> Layout:
        streams = min(self.stream_count, self.useful_streams()) if lean and self.symbols is None else self.stream_count
        return Layout(self.sizes["Nt"], self.message_count * streams)

    def other_columns(self, layout: Layout, message: int) -> list[int]:
        """The columns of all the other messages."""
        return [column for column in range(layout.columns) if column * self.message_count // layout.columns != message]

    def to_matrix(self, solution: Precoder) -> Tensor:
        return solution.precoder.movedim(1, 2).flatten(2) if self.has_messages else solution.precoder

    def from_matrix(self, x: Tensor) -> Precoder:
        return self.padded(x.unflatten(2, (self.message_count, -1)).movedim(2, 1))

    def padded(self, precoders: Tensor) -> Precoder:
        precoders = torch.nn.functional.pad(precoders, (0, self.stream_count - precoders.shape[-1]))
        return Precoder(precoders if self.has_messages else precoders[:, 0])

    def finish(self, model: Model, z: Tensor) -> Precoder:
        """Silence takes the place of a precoder whose value is not positive."""
        with torch.no_grad():
            useless = model.utility(model.functions(model.shrink(z))) <= 64 * EPS
        return super().finish(model, z.masked_fill(useless[:, None], 0.0))

    def _invariants(self, solution: Precoder) -> tuple[Tensor, ...]:
        """P·Pᴴ. A finite alphabet also tells the streams apart, though not their order."""
        precoder = solution.precoder
        if self.symbols is None:
            return (outer(precoder),)
        streams = (precoder[..., :, None, :] * precoder.conj()[..., None, :, :]).flatten(-3, -2)
        return outer(precoder), outer(streams)

    def _from_unconstrained(self, raw: Precoder) -> Precoder:
        return Precoder(raw.precoder * spread(self.budget_amplitude(), raw.precoder))

    def whitened(self, channel: Tensor) -> Tensor:
        return channel.to(torch.complex128) * self.noise.rsqrt().reshape((-1,) + (1,) * (channel.ndim - 1))


class KnownChannels(Program, Precoding):
    """The statement gives the default its search for Gaussian input, and a subclass something to change.

    The papers' methods need the same rates as GQMP functions. Those also give the value, for any alphabet.
    """

    # An instance has its own number of streams in the last place.
    variables: ClassVar[Mapping[str, Variable]] = {"precoder": Complex("Nt", 1)}
    defaults: ClassVar[Mapping[str, Any]] = {"constellation": "gaussian", "streams": None}
    value_name, value_unit = "rate", "bit/s/Hz"
    _statement_parts = (*Program._statement_parts, "information", "user_rates")

    _value, _violation, _project = Precoding._value, Precoding._violation, Precoding._project
    _invariants, value_bytes = Precoding._invariants, Precoding.value_bytes
    _constraints = Precoding._constraints  # type: ignore[assignment]

    def _shaped_variables(self) -> dict[str, Variable]:
        return {"precoder": Complex(*self.solution_axes["precoder"])}

    def with_streams(self, count: int) -> Self:
        """As `replace`, with nothing checked again."""
        changed, axes = copy.copy(self), (*self.solution_axes["precoder"][:-1], count)
        vars(changed).update(streams=count, stream_count=count, option_values=self.option_values | {"streams": count})
        vars(changed).update(solution_axes={"precoder": axes}, variables={"precoder": Complex(*axes)})
        return changed

    def shared_bytes(self) -> int:
        """A finite alphabet adds the nodes over which each receiver's noise is averaged."""
        outputs = {self.sizes[axis] for axis in ("Nr", "Nb", "Ne") if axis in self.sizes and self.symbols is not None}
        return Precoding.shared_bytes(self) + sum(map(rule_bytes, outputs))

    def constrained_fields(self) -> frozenset[str]:
        return frozenset(self.fields if self.minimise else ["power"])

    def information(self, signal: Tensor, interference: Tensor | None = None) -> Tensor:
        """In bits, from the amplitudes [..., outputs, streams] that arrive, each over the noise's."""
        if self.symbols is None:
            if interference is None:
                return gaussian_information(signal) / math.log(2)
            return log_det_rate(outer(signal), outer(interference)) / math.log(2)
        if interference is not None:
            return self.information(torch.cat([signal, interference], -1)) - self.information(interference)
        return Finite(self.symbols, signal.shape[-1]).direct_information(signal) / math.log(2)

    def constraints(self, x: Any) -> dict[str, Constraint]:
        return {"power": at_most(x.precoder.abs().square().sum(), self.power)}
