"""A problem whose channels are estimates with Gaussian errors."""

import copy
import math
import zlib
from collections.abc import Callable, Mapping
from functools import cache, lru_cache
from typing import Any, Self

import torch
from torch import Tensor

from torchsec.algorithms.multistart import draw
from torchsec.core.device import require_memory
from torchsec.core.errors import InputError, check_count, check_number, unknown
from torchsec.core.fields import Field
from torchsec.core.linalg import phase_of, safe_sqrt
from torchsec.core.problem import Problem, with_precision
from torchsec.core.transforms import outside_transforms
from torchsec.core.tree import concatenate, leaves, spread, take
from torchsec.information.alphabet import constant
from torchsec.information.nodes import normal_draws
from torchsec.modelling import Program
from torchsec.modelling.statement import Traced, by_statement, trace
from torchsec.problems.artificial_noise import ArtificialNoiseWiretap
from torchsec.problems.artificial_noise.uncertain import transfer_bytes, values_with_errors
from torchsec.problems.imperfect import outage as outages
from torchsec.problems.imperfect.calibration import calibrated, moment_draws
from torchsec.problems.imperfect.draws import PAIRS_BYTES, for_each_draw, pair_bytes
from torchsec.problems.scenarios import has_uncertain_objective, projected
from torchsec.problems.uncertain import Uncertain
from torchsec.problems.wrapping import Wrapper, wrapper_class

PREFIX = "imperfect-"
_DRAWS, _CONFIDENCE = 1024, 0.99
# A design sees so many errors, and for an outage level at least the second number past that level.
_SAMPLES, _TAIL_SAMPLES = 256, 32
# The fast value of artificial noise keeps a table of the errors, up to this size.
_MOST_TRANSFER_BYTES = 2**26
# The Sobol sequence has no more dimensions than this.
_MOST_SOBOL = 21201
# Sets of errors with more entries are drawn again when they are needed.
_MOST_KEPT = 2**20


@lru_cache(maxsize=16)
def _unit_errors(entries: int, count: int, seed: int) -> Tensor:
    """CN(0, 1) draws [count, entries], spread evenly. All instances share them, so that a value ignores its batch."""
    if 2 * entries > _MOST_SOBOL:
        with torch.inference_mode(False), outside_transforms():
            return draw(seed, torch.zeros(0, dtype=torch.complex128, device="cpu"), count, entries)
    return constant(normal_draws(2 * entries, count, seed).view(complex) / math.sqrt(2))


# Constraints are probed at this many points, or at as many as have this number of entries.
_PROBES, _PROBED_ENTRIES = 64, 2**18


class ImperfectCSI(Uncertain):
    """Design for channels that are only estimates: each true channel is its estimate plus CN(0, error) in every entry.

        maximise    the mean of the inner problem's value over the errors
        or          the value that is missed with the probability `outage`

        subject to  each entry of a constraint on an uncertain channel, with the probability 1 − outage

    The solution is the inner problem's. The value comes from fixed draws that no solver sees. A constraint on an
    uncertain channel needs `outage`. It counts as met where independent draws show that with the given confidence.

    Configs and the command line name it `imperfect-` and the inner problem's name. It then has the inner problem's
    fields, `error_h_eve` and so on for each channel, `outage_probability`, `draws` and `confidence`.

    Args:
        problem: the problem whose channels are the estimates.
        error: maps a channel's name to the variance of each entry's error: a number, [...], or like "-10 dB".
        outage: a probability, for the value that is missed that often in place of the mean.
        draws: how many errors the value is taken over. Constraints take more where `outage` needs that.
        confidence: an entry that is missed too often passes their test with a probability of at most 1 − this.

    Example:
        >>> import torchsec as ts
        >>> estimate = ts.problems.MimoWiretap(h_bob=[[2.0, 0.0]], h_eve=[[0.0, 1.0]], power=0.75)
        >>> round(ImperfectCSI(estimate, error={"h_eve": "-10 dB"}).value([[0.75, 0.0], [0.0, 0.0]]).item(), 2)
        1.9
    """

    name = "imperfect-csi"
    outage_probability: float | None
    draws: int
    confidence = _CONFIDENCE
    # Names the draws over which the value is taken.
    stream = "judging"
    # A solver's own objective, from errors of its own, in place of the value.
    stand_in_value: Callable[["ImperfectCSI", Any], Tensor] | None = None

    def __new__(cls, *arguments: Any, **fields: Any) -> Any:
        inner = arguments[0] if arguments else fields.get("problem")
        if cls is not ImperfectCSI:
            return super().__new__(cls)
        if not isinstance(inner, Problem):
            raise InputError(f"problem: expected the problem whose channels are the estimates, got {inner!r:.60}")
        return super().__new__(cls.of(type(inner)))

    def __init__(
        self,
        problem: Any = None,
        error: Mapping[str, Any] | None = None,
        outage: float | None = None,
        *,
        draws: int = _DRAWS,
        confidence: float = _CONFIDENCE,
        **flat: Any,
    ) -> None:
        errors = {name: flat.pop(name, None) for name in self.fields if name not in self.wrapped.fields}
        outage = flat.pop("outage_probability", outage)
        if problem is not None and flat:
            raise unknown("argument", next(iter(flat)), ("problem", "error", "outage", "draws", "confidence"))
        inner = self.wrapped(**flat) if problem is None else problem
        if not isinstance(error := error or {}, Mapping):
            raise InputError(f"error: expected a mapping like {{'h_eve': '-10 dB'}}, got {error!r:.60}")
        for name, variance in error.items():
            if f"error_{name}" not in errors:
                raise InputError(f"error: {unknown('channel', name, [x.removeprefix('error_') for x in errors])}")
            errors[f"error_{name}"] = variance
        if all(x is None for x in errors.values()):
            raise InputError(f"error: give the variance of at least one channel's error ({', '.join(errors)})")
        outage = None if outage is None else check_number("outage", outage, above=0, below=1)
        if outage is not None and min(outage, 1 - outage) * check_count("draws", draws, 2) < 5:
            least = math.ceil(5 / min(outage, 1 - outage))
            raise InputError(f"draws: {draws} are too few for an outage of {outage:g}; give at least {least}")
        own = {"outage_probability": outage, "draws": check_count("draws", draws, 2)}
        # Stored teacher sets and sweeps know a problem by its options, so one at its default is left out.
        own |= (
            {}
            if confidence == _CONFIDENCE
            else {"confidence": check_number("confidence", confidence, above=0, below=1)}
        )
        super().__init__(
            {name: getattr(inner, name) for name in self.wrapped.fields} | errors, **inner.option_values, **own
        )
        self._take_form_of(inner, {})
        self._check_constraints(inner)

    def _check_constraints(self, inner: Any) -> None:
        is_stated = isinstance(inner, Program) and inner.follows_statement()
        for name in self.error:
            if name in inner.constrained_fields() if is_stated else _bears_on_constraints(self._template, name):
                if not (self.outage_probability and self.has_statement()):
                    remedy = ". Or give `outage`, the probability with which it may be missed" * self.has_statement()
                    raise InputError(
                        f"error: a constraint of {inner.name} depends on {name}, so that channel must be known "
                        f"exactly{remedy}"
                    )
                self._note_constraints(inner, self.error)
        if self.uncertain_constraints:
            count = outages.draw_count(self)
            if outages.allowed_misses(count, self.outage_probability, self.confidence) < 0:
                raise InputError(f"confidence: {count:,} draws cannot give {self.confidence}; raise `draws`")

    @staticmethod
    @cache
    def of(kind: type[Problem]) -> type["ImperfectCSI"]:
        """The class for estimates of this kind of problem, which takes its fields and the errors side by side."""
        channels = [
            x
            for x, field in getattr(kind, "fields", {}).items()
            if field.kind == "channel" and field.role == "amplitude"
        ]
        if not channels or issubclass(kind, Wrapper):
            raise InputError(f"problem: {kind.__name__} has no complex channels that could be estimates")
        if kind.minimise and not (issubclass(kind, Program) and kind.follows_statement()):
            raise InputError(f"problem: {kind.__name__} has a target rate, which no design can be sure of under errors")
        errors = {
            f"error_{x}": Field("budget", (), f"variance of the error in each entry of {x}", True, False, error_of=x)
            for x in channels
        }
        own = dict.fromkeys([*errors, "outage_probability"]) | {"draws": _DRAWS, "confidence": _CONFIDENCE}
        return wrapper_class(ImperfectCSI, kind, PREFIX, {**kind.fields, **errors}, own)

    def replace(self, **changes: Any) -> Self:
        changes |= {f"error_{name}": x for name, x in changes.pop("error", {}).items()}
        changes = {"outage_probability" if name == "outage" else name: x for name, x in changes.items()}
        return type(self)(**self._arguments_before(changes, confidence=self.confidence) | changes)

    @property
    def quantile(self) -> float:
        """The share of the values that lie below the outage level."""
        assert self.outage_probability is not None
        return 1 - self.outage_probability if self.minimise else self.outage_probability

    def sample_count(self) -> int:
        """How many errors a design should see."""
        outage = self.outage_probability
        return max(_SAMPLES, math.ceil(_TAIL_SAMPLES / min(outage, 1 - outage)) if outage else 0)

    @property
    def error(self) -> dict[str, Tensor]:
        """The variance for each uncertain channel."""
        return {x.removeprefix("error_"): y for x, y in self.field_tensors().items() if x not in self.wrapped.fields}

    def in_double(self, is_complex: bool = False) -> Self:
        """The true channels are complex, whatever the estimates."""
        changed = super().in_double(not getattr(self, "real_signalling", False))
        for name, tensor in self.field_tensors().items() if issubclass(self.wrapped, Program) else ():
            if self.fields[name].is_gain:
                setattr(changed, name, with_precision(tensor, torch.float64))
        return changed

    def error_entries(self) -> int:
        return sum(self.shape_of(self.fields[name].axes).numel() for name in self.error)

    def _errors_bytes(self, count: int) -> int:
        entries = self.error_entries()
        # Scrambling a Sobol sequence takes a matrix for each dimension.
        return entries * (64 * count + 2**15 * (2 * entries <= _MOST_SOBOL))

    def _has_fast_value(self, count: int) -> bool:
        is_served = self.wrapped is ArtificialNoiseWiretap and list(self.error) == ["h_eve"]
        return is_served and transfer_bytes(self.sizes, count) <= _MOST_TRANSFER_BYTES

    def pair_bytes(self) -> int:
        """The memory for the value of one instance on one draw."""
        return pair_bytes(self.wrapped._value, self.problem, self.error)

    def draws_bytes(self, count: int) -> int:
        """The memory that these errors and their use take, whatever the number of instances."""
        if self._has_fast_value(count):
            return self._errors_bytes(count) + transfer_bytes(self.sizes, count)
        return self._errors_bytes(count) + min(count * self.pair_bytes(), PAIRS_BYTES)

    def shared_bytes(self) -> int:
        return self.draws_bytes(self.draws) + self.problem.shared_bytes()

    def value_bytes(self) -> int:
        received = self.sizes["K"] * self.sizes["Ne"] ** 2 if self._has_fast_value(self.draws) else 1
        return self.problem.value_bytes() + 32 * self.draws * received

    def errors(self, count: int, label: str) -> dict[str, Tensor]:
        """For each uncertain channel, draws [count, ...] of unit variance. Each label has its own."""
        require_memory(self._errors_bytes(count), f"draws: taking {count:,} of them", "Take fewer")
        drawing = _unit_errors if count * self.error_entries() <= _MOST_KEPT else _unit_errors.__wrapped__
        drawn = drawing(self.error_entries(), count, zlib.crc32(label.encode())).to(self.device)
        return self.by_channel(math.sqrt(2) * drawn.real if getattr(self, "real_signalling", False) else drawn)

    def by_channel(self, entries: Tensor) -> dict[str, Tensor]:
        """From all errors' entries along the last axis."""
        shapes = {name: self.shape_of(self.fields[name].axes) for name in self.error}
        parts = entries.split([shape.numel() for shape in shapes.values()], -1)
        return {name: x.reshape(x.shape[:-1] + shapes[name]) for name, x in zip(shapes, parts, strict=True)}

    def typical_errors(self, count: int) -> dict[str, Tensor]:
        drawn = self.errors(count, "network")
        return {k: spread(safe_sqrt(x), drawn[k][None]) * phase_of(drawn[k]) for k, x in self.error.items()}

    def true_channels(self, count: int, label: str) -> dict[str, Tensor]:
        """Each uncertain channel [B, count, ...], with errors of that label added to its estimate."""
        return self.with_errors(self.errors(count, label))

    def with_errors(self, errors: dict[str, Tensor]) -> dict[str, Tensor]:
        """For errors of unit variance [count, ...], or [B, count, ...]."""
        estimates = {name: getattr(self, name)[:, None] for name in errors}
        return {k: x.addcmul(spread(safe_sqrt(self.error[k]), x), errors[k]) for k, x in estimates.items()}

    def over_errors(
        self, errors: dict[str, Tensor], function: Callable[[Problem, Any], Tensor], solution: Any
    ) -> Tensor:
        """`function` of the inner problem and the solution, for each instance and each draw: [B, draws]."""
        count, parts = len(next(iter(errors.values()))), []
        pairs = max(PAIRS_BYTES // pair_bytes(function, self.problem, errors), 1)
        for rows in torch.arange(len(self), device=self.device).split(max(pairs // count, 1)):
            part, design = self[rows], take(solution, rows)
            pieces = (
                {name: x[first : first + pairs] for name, x in errors.items()} for first in range(0, count, pairs)
            )
            parts.append(
                torch.cat([for_each_draw(function, part.problem, part.with_errors(x), design) for x in pieces], 1)
            )
        return concatenate(parts)

    def _value(self, solution: Any) -> Tensor:
        if self.stand_in_value is not None:
            return self.stand_in_value(self, solution)
        if self.uncertain_constraints and not has_uncertain_objective(trace(self.problem), self.error):
            return self.problem._value(solution)
        errors = self.errors(self.draws, self.stream)
        if self._has_fast_value(self.draws):
            values = values_with_errors(self.problem, solution, self.error["h_eve"], errors["h_eve"])
        else:
            values = self.over_errors(errors, self.wrapped._value, solution)
        return values.mean(1) if self.outage_probability is None else values.quantile(self.quantile, 1)

    def _sides(self, solution: Any) -> tuple[Tensor, Tensor]:
        def alike(traced: Traced, _: Any, rows: Tensor, x: Any) -> tuple[Tensor, Tensor]:
            return outages.critical_sides(traced, self[rows], x)

        def judge() -> Any:
            return by_statement(alike, self.problem, torch.arange(len(self), device=self.device), solution)

        return judge() if self._needs_gradient(solution) else self._judgement(solution, judge)

    def _project(self, solution: Any) -> Any:
        if not self.uncertain_constraints:
            return super()._project(solution)

        def alike(traced: Traced, _: Any, rows: Tensor, x: Any) -> Any:
            return calibrated(traced, self[rows], moment_draws(self, 0), x, projected).design.solution

        return self._where_violated(solution, lambda rows, x: by_statement(alike, self[rows].problem, rows, x))


@torch.no_grad()
def _bears_on_constraints(one: Problem, name: str) -> bool:
    """Watches what a change of the channel does to the constraints, at random channels and solutions of many sizes."""
    like, generator = torch.zeros(0, dtype=torch.complex128, device=one.device), torch.Generator().manual_seed(0)
    shapes = [*one.solution_axes.values(), *(one.fields[x].axes for x in one.field_tensors())]
    count = min(_PROBES, max(_PROBED_ENTRIES // sum(one.shape_of(axes).numel() for axes in shapes), 1))
    require_memory(4 * count * one.value_bytes(), f"problem: checking {one!r}", "Make it smaller", one.device)
    many = one[torch.zeros(count, dtype=torch.int64, device=one.device)]

    def scattered(axes: tuple[str | int, ...]) -> Tensor:
        entries = draw(generator, like, count, *many.shape_of(axes))
        return spread((2.5 * draw(generator, like.real, count)).exp(), entries) * entries

    # Among equal channels, a limit on one of them can hide behind a limit on another.
    for link in many.field_tensors():
        if many.fields[link].kind == "channel" and many.fields[link].role == "amplitude":
            setattr(many, link, scattered(many.fields[link].axes))
    solution = many._from_unconstrained(many.solution_type(*map(scattered, many.solution_axes.values())))
    changed = copy.copy(many)
    # Few probes may all miss a limit. NaN reaches whatever is computed from the channel.
    setattr(changed, name, (30 if count == _PROBES else math.nan) * getattr(many, name))
    for measure in (type(one)._constraints, type(one)._violation, type(one)._project):
        pairs = zip(*(leaves(measure(x, solution)) for x in (many, changed)), strict=True)
        if not all(torch.allclose(before, after, equal_nan=True) for before, after in pairs):
            return True
    return False
