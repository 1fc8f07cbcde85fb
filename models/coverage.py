"""What a model was trained on, whether a problem lies outside that, and whether the model loses there."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.core.errors import InputError, is_collecting, warn
from torchsec.core.linalg import TINY, abs2, safe_divide
from torchsec.core.problem import Problem

# So many instances, evenly spaced, stand for their batch.
_SAMPLE = 128
# The share of the training instances that lies past each end of a range.
_TAIL = 0.005
# A batch is outside if a tenth of it is past a range by this many dB, or if a fifth of a large one is past it at all.
_MARGIN_DB, _LARGE_BATCH = 3.0, 32
_SNR = "an SNR"
# Outside its range, a model is tried against the default on so many instances, and may lose this share of its value.
_TRIED, _HARMLESS_LOSS = 32, 0.02


class RangeWarning(UserWarning):
    """A model is used outside its training range, and has fallen behind the default solver on some of the instances."""


def _decibels(ratio: Tensor) -> Tensor:
    return 10 * ratio.clamp(min=TINY).log10()


def _spread(powers: Tensor) -> Tensor:
    """The mean over the geometric mean, along axis 1."""
    return safe_divide(powers.mean(1), powers.maximum(1e-6 * powers.mean(1, keepdim=True)).log().mean(1).exp())


def _alignment(rows: Tensor) -> Tensor:
    """The mean squared cosine between rows [B, K, n], over that of independent ones."""
    unit = safe_divide(rows, abs2(rows).sum(2, keepdim=True).sqrt())
    count, size = rows.shape[1:]
    # Both products have the same norm, and the smaller is formed.
    products = unit @ unit.mH if count <= size else unit.mH @ unit
    return (abs2(products).sum((1, 2)) - count).clamp(min=1e-3) * size / (count * (count - 1))


def _some_of(problem: Problem, most: int) -> Problem:
    count = problem.batch_shape.numel()
    rows = np.arange(min(count, most)) * count // max(min(count, most), 1)
    index = np.unravel_index(rows, problem.batch_shape) if count and problem.batch_shape else ()
    return problem.map_fields(lambda _, tensor: tensor.detach()[index]).flatten().in_double()


@torch.no_grad()
def _profile(problem: Problem, most: int) -> dict[str, Tensor]:
    """Numbers in dB that path loss leaves alone, for some of the instances, under names that fit a warning."""
    problem = _some_of(problem.as_seen(), most)
    given, ratios = problem.field_tensors(), dict[str, Tensor]()
    levels, kinds = {x: problem.mean_level(x) for x in given}, {x: problem.fields[x].kind for x in given}
    budget, noise = (next((levels[x] for x in given if kinds[x] == kind), None) for kind in ("budget", "noise"))
    by_last_axis: dict[str | int, list[Tensor]] = {}
    for name, tensor in given.items():
        own = problem.fields[name]
        if own.is_link and budget is not None:
            limit = levels[own.limit] if own.limit in given else noise
            label = f"{_SNR} in {name}" if ratios else _SNR
            ratios[label] = safe_divide(levels[name] * budget, torch.ones_like(budget) if limit is None else limit)
        elif own.kind == "budget" and own.swept and budget is not None and levels[name] is not budget:
            ratios[f"a relative {name}"] = safe_divide(levels[name], budget)
        elif own.error_of in given:
            ratios[f"a relative {name}"] = safe_divide(levels[name], levels[own.error_of])
        elif own.kind in ("budget", "target") and levels[name] is not budget:
            ratios[f"a {name}"] = levels[name]
        is_correlation = own.is_gain and len(own.axes) > 1 and own.axes[-1] == own.axes[-2]
        if is_correlation:
            shape = safe_divide(tensor, tensor.diagonal(0, -2, -1).real.mean(-1)[..., None, None])
            ratios[f"a correlation in {name}"] = abs2(shape).flatten(1).mean(1) ** 10
            ratios[f"an imaginary part in {name}"] = 1 + 100 * (shape + 0j).imag.square().flatten(1).mean(1)
        powers = abs2(tensor) if own.kind == "channel" and not own.is_gain else tensor.abs()
        for place, axis in enumerate(own.axes[: -2 if is_correlation else None], 1):
            ratios[f"an unevenness of {name} along {axis}"] = _spread(
                powers.movedim(place, 1)[..., None].flatten(2).mean(2)
            )
        if own.is_link and not own.is_gain and own.axes:
            by_last_axis.setdefault(own.axes[-1], []).append(tensor[:, None].flatten(1, -2))
    for axis, parts in by_last_axis.items():
        if (stacked := torch.cat(parts, 1)).shape[1] > 1:
            ratios[f"an alignment of the channels along {axis}"] = _alignment(stacked)
    return {name: _decibels(ratio) for name, ratio in ratios.items()}


def _plain_options(problem: Problem) -> dict[str, Any]:
    return {
        name: x if isinstance(x, str | int | float | None) else "custom" for name, x in problem.option_values.items()
    }


class _Fault(NamedTuple):
    cause: str  # the same for all problems that are outside in the same way
    distance: int  # in steps of the margin
    text: str


@dataclass(frozen=True)
class Coverage:
    """`ranges` are those of `_profile`. Files of version 1 have only the first, as `snr_db`, and no `given`."""

    problem: str
    sizes: dict[str, int]
    options: dict[str, Any]
    snr_db: list[float]
    given: list[str] | None = None
    ranges: dict[str, list[float]] = field(default_factory=dict)
    # The same for each further scenario of the training, as plain data.
    others: list[dict[str, Any]] = field(default_factory=list)

    @classmethod
    def of(cls, sample: Problem, *others: Problem) -> "Coverage":
        ranges = {}
        for name, values in _profile(sample, sample.batch_shape.numel()).items():
            ranges[name] = [round(values.quantile(share).item(), 2) for share in (_TAIL, 1 - _TAIL)]
        given = [name for name in sample.as_seen().field_tensors() if sample.fields[name].optional]
        return cls(
            sample.name,
            dict(sample.sizes),
            _plain_options(sample),
            ranges.get(_SNR, []),
            given,
            ranges,
            [asdict(cls.of(other)) for other in others],
        )

    def _faults(self, problem: Problem, free: tuple[str, ...]) -> list[_Fault]:
        seen, now = self.sizes | self.options, problem.sizes | _plain_options(problem)
        texts = [
            f"{name}={now[name]}, against {x}" for name, x in seen.items() if now.get(name, x) != x and name not in free
        ]
        if self.given is not None and problem.name == self.problem:
            given = [name for name in problem.as_seen().field_tensors() if problem.fields[name].optional]
            texts += [f"it saw no {name}" for name in given if name not in self.given]
            texts += [f"it always saw {name}" for name in self.given if name not in given]
        faults, ranges = [_Fault(x, 0, x) for x in texts], self.ranges or ({_SNR: self.snr_db} if self.snr_db else {})
        profile = {name: x for name, x in _profile(problem, _SAMPLE).items() if name in ranges and len(x)}
        if not profile:
            return faults
        values = torch.stack(list(profile.values()), 1).cpu()
        low, high = values.new_tensor([ranges[name] for name in profile]).T
        past = (values - values.clamp(low, high)).nan_to_num(0.0, 0.0, 0.0)
        far, near = ((past.abs() > margin).double().mean(0).tolist() for margin in (_MARGIN_DB, 0.1))
        for name, far_share, share, mean in zip(profile, far, near, past.mean(0).tolist(), strict=True):
            if far_share > 0.1 or (share > 0.2 and len(values) >= _LARGE_BATCH):
                span = f"{'far ' * (far_share > 0.1)}outside {ranges[name][0]:.1f} to {ranges[name][1]:.1f} dB"
                text = f"{share:.0%} of the instances have {name} {span}"
                faults.append(_Fault(f"{name} {'above' if mean > 0 else 'below'}", round(mean / _MARGIN_DB), text))
        return faults

    @cached_property
    def _verdicts(self) -> dict[Any, str]:
        """By its causes, each warning that was given. By causes and distances, an empty text where none was needed."""
        return {}

    def check(
        self, problem: Problem, transfers: bool, free: tuple[str, ...], kept_share: Callable[[Problem], float | None]
    ) -> None:
        """`kept_share` measures how much of its usual share of the default the model keeps, or gives None."""
        if problem.name != self.problem and not transfers:
            raise InputError(f"problem: this model was trained on {self.problem}, and cannot serve {problem.name}")
        # How many errors judge a design makes no difference to the design.
        free = (*free, "draws")
        faults = self._faults(problem, free) if problem.batch_shape.numel() else []
        if not faults or not all(Coverage(**x)._faults(problem, free) for x in self.others):
            return
        causes, tried = tuple(x.cause for x in faults), _some_of(problem, _TRIED)
        # A few instances that fared well say little about many.
        case = causes, tuple(x.distance for x in faults), len(tried).bit_length()
        if causes not in self._verdicts and case not in self._verdicts:
            share = kept_share(tried)
            if share is not None and share >= 1 - _HARMLESS_LOSS:
                self._verdicts[case] = ""
                return
            loss = "Compare it with the default solver"
            if share is not None:
                loss = f"On {len(tried)} of the instances it lost {1 - share:.0%} against the default solver"
            listed = "; ".join(x.text for x in faults[:4])
            self._verdicts[causes] = f"this model is outside its training range: {listed}. {loss}"
            warn(self._verdicts[causes], RangeWarning)
        elif causes in self._verdicts and is_collecting():
            # Each report must hold it.
            warn(self._verdicts[causes], RangeWarning)
