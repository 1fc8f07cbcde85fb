"""A downlink whose transmitter sees only the users' pilots."""

import copy
import inspect
import zlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchsec.algorithms.multistart import draw
from torchsec.core.device import require_memory
from torchsec.core.errors import InputError, check_count, check_seed, unknown
from torchsec.core.fields import Field, as_tensor, axis_sizes, check_finite, convert
from torchsec.core.problem import Problem, with_precision
from torchsec.core.tree import spread, tree_map
from torchsec.modelling import Program
from torchsec.problems.composed import RisDownlink
from torchsec.problems.downlink import Downlink
from torchsec.problems.pilots.observation import noiseless, random_phases
from torchsec.problems.pilots.posterior import posterior_draws
from torchsec.problems.pilots.prior import LINKS, Channels, Prior
from torchsec.problems.wrapping import Wrapper, wrapper_class

PREFIX = "pilots-"
_FIELDS = {
    "received": Field("channel", ("F", "I", "Nt"), "each user's channel as seen in each frame", optional=True),
    "pilot_power": Field("budget", (), "each user's power in a pilot", swept=False),
    "pilot_noise": Field("noise", (), "noise variance on the uplink, if it is not `noise`", optional=True),
}
_OPTIONS = {"pilots": None, "frames": None, "training_phases": None, "prior": None, "pilot_seed": 0}
# What simulated pilots depend on.
_CAUSES = {"h", "h_ris", "h_ris_users", "pilot_power", "pilot_noise", *_OPTIONS} - {"prior"}
# Without true channels, the value is a mean over this many draws, of which a few are made at a time.
_JUDGING_DRAWS, _AT_A_TIME = 256, 32
# Draws come from this many times the points that a learned model uses.
_FINENESS = 8


class FromPilots(Wrapper):
    """Design a downlink from the users' uplink pilots. The true channels only value the design.

    The I users send orthogonal pilots in each of F frames, and a surface takes the phases v_f in frame f:

        received[f, i] = h[i] + h_ris_users[i]·diag(v_f)·h_ris + CN(0, pilot_noise / (I·pilot_power))

    An eavesdropper sends nothing. Every solver but `perfect` gets a copy without the true channels. Where those are
    not known at all, the value is the mean over channels that are drawn given the pilots, and that no solver sees.

    Configs and the command line name it `pilots-` and the inner problem's name, and give all fields side by side.
    A `Scenario` is its own prior.

    Args:
        problem: the downlink with its true channels. Without those, its class, and its other fields by keyword.
        pilots: the number L of pilot symbols, a multiple of I.
        frames: L / I, in place of `pilots`.
        pilot_power: each user's power in a pilot.
        pilot_noise: the noise variance on the uplink. By default, the problem's `noise`.
        received: measured pilots after correlation, [..., F, I, Nt]. By default they are simulated.
        training_phases: the surface's coefficients in each frame, [F, N], of modulus 1, or `"random"`. By default
            they are random too, but a model that has learned its own may then have the pilots simulated with those.
        prior: a `Scenario`, or a distribution for each channel. Only `least-squares` and `perfect` do without it.
        pilot_seed: fixes the simulated noise.

    Example:
        >>> import torchsec as ts
        >>> scenario = ts.configs.load("ris-downlink").scenario()
        >>> FromPilots(scenario.sample(4), pilots=6, pilot_power="10 dBm", prior=scenario).received.shape
        torch.Size([4, 2, 3, 4])
    """

    name = "from-pilots"
    wrapped: ClassVar[type[Program]]
    h: Any
    received: Tensor
    pilot_power: Tensor
    pilot_noise: Tensor | None
    noise: Tensor
    power: Tensor
    prior: Prior | None

    def __new__(cls, *arguments: Any, **fields: Any) -> Any:
        inner = arguments[0] if arguments else fields.get("problem")
        if cls is not FromPilots:
            return super().__new__(cls)
        return super().__new__(cls.of(inner if isinstance(inner, type) else type(inner)))

    def __init__(self, problem: Any = None, **given: Any) -> None:
        own = {name: given.pop(name, None) for name in _FIELDS}
        pilots, frames, phases, prior, seed = (given.pop(name, x) for name, x in _OPTIONS.items())
        self.pilot_seed, self.is_simulated = check_seed("pilot_seed", seed), own["received"] is None
        prior = None if prior is None else Prior.of(prior, self.fields)
        is_whole = isinstance(problem, Problem)
        if is_whole and given:
            raise unknown("argument", next(iter(given)), ("problem", *_FIELDS, *_OPTIONS))
        is_known = is_whole or any(given.get(name) is not None for name in LINKS)
        inner = problem if is_whole else self.wrapped(**given | ({} if is_known else self._stand_ins(own, prior)))
        tensors = {name: getattr(inner, name) if is_known or name not in LINKS else None for name in inner.fields}
        self._check(inner, prior)
        options = {"pilots": pilots, "frames": frames, "training_phases": phases, "prior": prior}
        super().__init__(tensors | own, **inner.option_values, **options)
        self._take_form_of(inner, self.sizes)
        if not (self.pilot_power > 0).all():
            raise InputError("pilot_power: must be positive")
        self.frames = self.sizes["F"] = self._frame_count(pilots, frames)
        self.pilots, self.training_phases = self.frames * self.sizes["I"], self._checked_phases(phases)
        if not isinstance(phases, str | None):
            self.option_values["training_phases"] = self.training_phases
        if self.is_simulated:
            require_memory(len(self.flatten()) * self.value_bytes(), "pilots: simulating them", "Take fewer")
            shape = (*self.batch_shape, *self.shape_of(_FIELDS["received"].axes))
            # Frames come first, so that more of them leave the first ones as they were.
            generator, clean = torch.Generator().manual_seed(self.pilot_seed), self._noiseless(self.phases)
            unit = torch.stack([draw(generator, clean, *shape[:-3], *shape[-2:]) for _ in range(self.frames)], -3)
            self.received = with_precision(clean + spread(self.pilot_variance.sqrt(), unit) * unit, self.dtype)
        self.has_complex_channels = True

    def _stand_ins(self, own: Mapping[str, Any], prior: Prior | None) -> dict[str, Tensor]:
        """Channels of the right sizes, for a problem that has none."""
        if own["received"] is None or prior is None:
            missing = "received" if own["received"] is None else "prior"
            raise InputError(f"{missing}: is required where the true channels are not given")
        received = convert("received", _FIELDS["received"], own["received"])
        sizes = prior.sizes | axis_sizes(_FIELDS, {"received": received})
        return {name: received.new_ones([sizes[x] for x in LINKS[name]]) for name in prior.distributions}

    def _check(self, inner: Any, prior: Prior | None) -> None:
        links = [name for name in LINKS if getattr(inner, name, None) is not None]
        if inner.held():
            raise InputError("problem: holds a variable fixed, which a design from pilots cannot")
        for name in set(links) & inner.constrained_fields():
            raise InputError(f"problem: a constraint of {inner.name} depends on {name}, which pilots leave uncertain")
        if prior is not None:
            for name in set(links) ^ set(prior.distributions):
                raise InputError(
                    f"prior: has {'no' if name in links else 'a'} distribution for {name}, unlike the problem"
                )
            prior.check(inner.sizes)

    def _frame_count(self, pilots: Any, frames: Any) -> int:
        users, counts = self.sizes["I"], {} if self.is_simulated else {"received": self.sizes["F"]}
        if pilots is not None:
            counts["pilots"], rest = divmod(check_count("pilots", pilots, 1), users)
            if rest:
                raise InputError(f"pilots: must be a multiple of the {users} users, got {pilots}; or give `frames`")
        counts |= {} if frames is None else {"frames": check_count("frames", frames, 1)}
        if len(set(counts.values())) != 1:
            listed = " and ".join(f"{name} gives {x}" for name, x in counts.items())
            raise InputError(
                f"pilots: the frames must be one number, but {listed}" if counts else "pilots: is required"
            )
        return next(iter(counts.values()))

    def _checked_phases(self, given: Any) -> Tensor | None:
        if "h_ris" not in self.fields:
            if given is not None:
                raise InputError(f"training_phases: {self.wrapped.name} has no surface")
            return None
        shape = self.frames, self.sizes["N"]
        if given is None or (isinstance(given, str) and given == "random"):
            require_memory(64 * shape[0] * shape[1], "pilots: their training phases", "Take fewer")
            return random_phases(*shape)
        check_finite("training_phases", phases := as_tensor("training_phases", given).to(torch.complex128))
        if phases.shape not in (shape, tuple(x for x in shape if x > 1)):
            raise InputError(f"training_phases: expected shape [F, N] = {shape}, got {tuple(phases.shape)}")
        if (phases.abs() - 1).abs().max() > 1e-3:
            raise InputError("training_phases: expected coefficients of modulus 1. For angles θ, give exp(jθ)")
        return phases.reshape(shape)

    @staticmethod
    @cache
    def of(kind: type[Problem]) -> type["FromPilots"]:
        """The class for this kind of downlink, which takes its fields and those of the pilots side by side."""
        if not issubclass(kind, Downlink):
            raise InputError(f"problem: expected a downlink such as SecureDownlink or RisDownlink, got {kind.__name__}")
        is_plain = kind.links in (Downlink.links, RisDownlink.links) and kind.noises is Downlink.noises
        if not is_plain or kind.minimise or not kind.follows_statement():
            raise InputError(
                f"problem: pilots need a rate to maximise, and no surface or a passive one; not {kind.__name__}"
            )
        fields = {name: replace(x, optional=True) if name in LINKS else x for name, x in kind.fields.items()}
        defaults = dict.fromkeys([*(x for x in LINKS if x in fields), *_FIELDS]) | _OPTIONS
        defaults["pilot_power"] = inspect.Parameter.empty
        made = wrapper_class(FromPilots, kind, PREFIX, fields | _FIELDS, defaults)
        made.axis_names = {**kind.axis_names, "pilots": "number of pilots", "frames": "number of pilot frames"}
        return made

    @classmethod
    def drawing(cls, fields: Mapping[str, Any], distributions: Mapping[str, Any]) -> Callable[..., Problem]:
        """The links' distributions are the prior. Measured pilots have nothing to do with draws from it."""
        prior, is_measured = fields.get("prior"), fields.get("received") is not None
        drawn = [name for name in LINKS if name in distributions]
        if prior is None and drawn and all(name in drawn or fields.get(name) is None for name in LINKS):
            prior = {name: distributions[name] for name in drawn}
        prior = None if prior is None else Prior.of(prior, cls.fields)

        def make(values: Mapping[str, Any], seed: int) -> Problem:
            seed = zlib.crc32(repr((seed, check_seed("pilot_seed", values.get("pilot_seed", 0)))).encode())
            return cls(**{**values, **dict.fromkeys(drawn * is_measured), "prior": prior, "pilot_seed": seed})

        return make

    def replace(self, **changes: Any) -> Self:
        """Simulated pilots are simulated again where the change bears on them, unless it gives `received` too."""
        causes = _CAUSES | ({"noise"} if self.pilot_noise is None else set())
        arguments = self._arguments_before(changes, pilot_seed=self.pilot_seed)
        if changes.keys() & {"pilots", "frames", "received"}:
            arguments |= {"pilots": None, "frames": None if changes.get("received") is not None else self.frames}
            arguments |= {"frames": None} if "pilots" in changes else {}
        is_simulated = self.is_simulated and "received" not in changes
        changed = type(self)(
            **arguments | ({"received": None} if is_simulated and changes.keys() & causes else {}) | changes
        )
        changed.is_simulated |= is_simulated
        return changed

    def at_sweep_point(self, fields: Mapping[str, Any], changed: Mapping[str, Any]) -> Self:
        for name in changed.keys() & {*LINKS, "received", "F"}:
            raise InputError(
                f"sweep: the prior would not follow {name}; move a node, or sweep `pilots` or `pilot_power`"
            )
        bearing = changed.keys() & {*_CAUSES, "I", "N", "Nt", *["noise"] * (self.pilot_noise is None)}
        if bearing and not self.is_simulated:
            raise InputError(f"sweep: measured pilots cannot follow {bearing.pop()}")
        kept = {
            name: x for name, x in fields.items() if name != "received" and (name in changed or name not in _CAUSES)
        }
        if changed.keys() & {"I", "K", "N", "Nt"}:
            kept |= {name: x for name, x in fields.items() if name in LINKS}
        return self.replace(**kept)

    @property
    def problem(self) -> Program | None:
        """The downlink with its true channels, or None where they are not known."""
        return None if self.h is None else self.with_channels({})

    def _uplink(self) -> tuple[Tensor, Tensor]:
        return self.noise if self.pilot_noise is None else self.pilot_noise, self.pilot_power

    @property
    def pilot_variance(self) -> Tensor:
        """Of the noise in each entry of `received`. Along a batch axis where it is one number, it has one entry."""
        noise, power = (x[tuple(slice(None if step else 1) for step in x.stride())] for x in self._uplink())
        return noise / (self.sizes["I"] * power)

    @property
    def phases(self) -> Tensor:
        """The training phases on the problem's device. Without a surface, those of one idle element."""
        if self.training_phases is None:
            return torch.ones(self.frames, 1, dtype=torch.complex128, device=self.device)
        return self.training_phases.to(self.device)

    def _noiseless(self, phases: Tensor) -> Tensor:
        return noiseless(phases, *(getattr(self, name, None) for name in ("h", "h_ris", "h_ris_users")))  # type: ignore[arg-type]

    def with_training_phases(self, phases: Tensor) -> Self:
        """The same channels and the same noise, as seen through other phases. It has a gradient in those."""
        changed = copy.copy(self)
        changed.training_phases, changed.option_values = phases, self.option_values | {"training_phases": phases}
        difference = self._noiseless(changed.phases - self.phases) - self.h[..., None, :, :]
        changed.received = self.received + difference.to(self.received.dtype)
        return changed

    def as_seen(self) -> Self:
        seen = copy.copy(self)
        vars(seen).update({name: None for name in LINKS if name in self.fields}, is_simulated=False, pilot_seed=0)
        return seen

    def with_channels(self, channels: Mapping[str, Tensor]) -> Any:
        """The inner problem. A link that is neither given nor known is all ones."""
        inner = self._inner()
        for name, stand_in in self._template.field_tensors().items():
            if name in channels or getattr(inner, name) is None:
                one = stand_in[0].to(self.device).expand(*self.batch_shape, *stand_in.shape[1:])
                setattr(inner, name, channels.get(name, one))
        return inner

    def require_prior(self) -> Prior:
        if self.prior is None:
            raise InputError(
                "prior: this needs the channels' distribution. Give a scenario as `prior`, or use 'least-squares'"
            )
        return self.prior

    def prior_channels(self, fineness: float = _FINENESS) -> Channels:
        return self.require_prior().channels(self, fineness)

    def drawn_channels(self, count: int, label: str) -> dict[str, Tensor]:
        """For a flat batch, each link [B, count, ...] as drawn given the pilots. Each label has its own draws."""
        eves, seed = self.sizes.get("K", 0), zlib.crc32(label.encode())
        drawn = posterior_draws(
            self.prior_channels(), self.phases, self.received, self.pilot_variance, eves, count, seed
        )
        return {name: drawn[name] for name in self._template.field_tensors() if name in LINKS}

    def _table_bytes(self, fineness: float) -> tuple[int, int]:
        """For the likelihoods of all components: their number, and their table for one level of noise."""
        points = max(round(fineness * self.prior.points), 1) if self.prior else 1
        rows = 1 if self.prior is None or self.prior.has_alike_users else self.sizes["I"]
        return points, 48 * rows * points * self.frames * (self.frames + self.sizes["Nt"] + 4)

    def evidence_bytes(self, fineness: float = _FINENESS) -> int:
        points, table = self._table_bytes(fineness)
        is_shared = not any(x.stride()[0] for x in self._uplink() if x.ndim)
        return 32 * self.sizes["I"] * (points + self.frames**2) + table * (not is_shared)

    def draws_bytes(self, count: int) -> int:
        rows, elements = self.pilots + self.sizes.get("K", 0), self.sizes.get("N", 1)
        return self.evidence_bytes() + 64 * count * (rows + self.sizes["Nt"]) * (rows + elements + self.sizes["Nt"])

    def value_bytes(self) -> int:
        own = self._template.value_bytes() + 64 * self.pilots * (self.sizes.get("N", 1) + self.sizes["Nt"])
        return own if self.problem is not None else _AT_A_TIME * own + self.draws_bytes(_AT_A_TIME)

    def shared_bytes(self) -> int:
        points, table = self._table_bytes(_FINENESS)
        receivers = self.sizes["I"] + self.sizes.get("K", 0)
        return table + 64 * (points * receivers * (self.sizes.get("N", 1) + self.sizes["Nt"]) + self.frames**2)

    def in_double(self, is_complex: bool = False) -> Self:
        return super().in_double(True)

    def _constrained(self) -> Problem:
        return self.with_channels({})

    def _value(self, solution: Any) -> Tensor:
        if (true := self.problem) is not None:
            return true._value(solution)
        rows, total = torch.arange(len(self), device=self.device).repeat_interleave(_AT_A_TIME), 0
        for part in range(_JUDGING_DRAWS // _AT_A_TIME):
            drawn = {name: x.flatten(0, 1) for name, x in self.drawn_channels(_AT_A_TIME, f"judging {part}").items()}
            values = self[rows].with_channels(drawn)._value(tree_map(lambda x: x[rows], solution))
            total = total + values.view(-1, _AT_A_TIME).sum(1)
        return torch.as_tensor(total) / _JUDGING_DRAWS
