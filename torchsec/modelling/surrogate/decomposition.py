"""A statement as an outer function of terms, which are functions of one real vector z of all free variables.

z holds a complex entry's two parts, a covariance's square factor, a phase's angle and a real number as it is.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.core.device import has_room
from torchsec.core.linalg import diagonal, outer, safe_sqrt
from torchsec.core.tree import spread
from torchsec.modelling.budgets import budgets_of, has_only_budgets, is_written_as_zero, shares_within, totals_of
from torchsec.modelling.graph import Graph, Node, Value, call, sources_of
from torchsec.modelling.instance import VARIABLE, example, examples, tracing
from torchsec.modelling.precision import in_double
from torchsec.modelling.recording import as_real_pairs
from torchsec.modelling.statement import Traced, trace
from torchsec.modelling.surrogate.replay import Replayed, as_complex
from torchsec.modelling.surrogate.rewriting import rewritten
from torchsec.modelling.surrogate.terms import Cut
from torchsec.modelling.variables import Phases

_DIRECTIONS, PROBES_AT_ONCE = 16, 128


def as_reals(tensors: Iterable[Tensor], like: Tensor) -> Tensor:
    pieces = [(as_real_pairs(x) if x.is_complex() else x).reshape(-1) for x in tensors]
    return torch.cat(pieces) if len(pieces) > 1 else pieces[0] if pieces else like.new_zeros(0)


def real_count(value: Value) -> int:
    return value.shape.numel() * (1 + value.dtype.is_complex)


def from_reals(vector: Tensor, values: Sequence[Value]) -> list[Tensor]:
    pairs = zip(vector.split([real_count(x) for x in values]), values, strict=True)
    return [(as_complex(piece.view(-1, 2)) if x.dtype.is_complex else piece).reshape(x.shape) for piece, x in pairs]


class Kink(NamedTuple):
    """`count` maxima, each of `sides` entries."""

    count: int  # type: ignore[assignment]
    sides: int
    is_clip: bool


class Matrices(NamedTuple):
    """The Hermitian arguments of some log-determinants."""

    logarithms: slice  # among the terms
    entries: slice
    size: int
    is_complex: bool

    def of(self, own: Tensor) -> Tensor:
        """From their entries [..., real numbers] to [..., count, size, size]."""
        own = torch.complex(own[..., ::2], own[..., 1::2]) if self.is_complex else own
        return own.unflatten(-1, (-1, self.size, self.size))


class Decomposition:
    """Its `Replayed` functions take a batch of z, of their other arguments, and last of each of the `fields`.

    The *functions* are the loss and the constraints' excesses. The *rows* are those, and then the sides of each kink.
    The vector of terms has `term_count` entries, which the entries of the `matrices` follow.
    """

    def __init__(self, traced: Traced, problem: Any, splits_quotients: bool) -> None:
        self.variables = {name: x.resolved(problem) for name, x in problem.free_variables().items()}
        self.widths = [x.width for x in self.variables.values()]
        self.width, self.device, self.solution_type = sum(self.widths), problem.device, problem.solution_type
        self.value_bytes = traced.statement.value_bytes
        given = examples(problem, traced.statement.pinned)
        given |= {name: in_double(x.detach()).clone() for name, x in traced.captured.items()}
        self.graph = rewritten(traced.statement, problem, given, splits_quotients)
        self.cut = cut = Cut(self.graph, (VARIABLE + name for name in self.variables))
        self.budgets, self.has_only_budgets = budgets_of(traced, problem), has_only_budgets(traced, problem)
        self.fields = [name for name in given if name not in cut.varying]
        self.example_fields = [given[name] for name in self.fields]
        self._classify_functions(traced, problem)
        # Each kink comes before those that it is made of.
        self.kink_nodes = cut.kinks[::-1]
        self.kinks = [
            Kink(x.outputs[0].shape.numel(), x.arguments[0].shape[-1], x.name == "clipped") for x in self.kink_nodes
        ]
        self.term_count = sum(map(real_count, cut.terms))
        below = [x.arguments[x.name == "div"] for x in cut.nonlinear if x.name in ("div", "reciprocal")]
        self.is_denominator = self._marks(lambda x: any(x is y for y in below))
        self.is_nonlinear = self._marks(lambda x: x in cut.under_nonlinear)
        self._find_logarithms()
        fixed = {name: x for name, x in self.graph.inputs.items() if name not in cut.varying}
        self._outer = Graph(fixed | {str(k): x for k, x in enumerate(cut.terms)}, cut.outer_nodes, ())
        self._outer = self._outer.giving([*self.graph.outputs, *(x.arguments[0] for x in self.kink_nodes)])
        self.convexity = self._convexity()
        self.has_differences = bool((self.convexity == 0).any())
        self.functions, self.levels = Replayed(self._functions), Replayed(self._levels)
        self.outer_rows, self.linearised = Replayed(self._outer_rows), Replayed(self._linearised)
        self.within_sets = Replayed(self._within_sets)
        self.derived: dict[Any, Any] = {}

    @classmethod
    def of(cls, traced: Traced, problem: Any, splits_quotients: bool) -> "Decomposition":
        options = repr((problem.free_variables(), problem.option_values, problem.minimise))
        key = cls, problem.solution_type, options, splits_quotients, problem.device, *problem.fields.items()
        if key not in traced.statement.derived:
            with tracing(problem.device, uses_transforms=True):
                traced.statement.derived[key] = cls(traced, problem, splits_quotients)
        return traced.statement.derived[key]

    @classmethod
    def footprint(cls, problem: Any, splits_quotients: bool, of_a_step: Callable[["Decomposition"], int]) -> int:
        """The bytes for one instance. Finding the structure probes many points at once, so that is checked first."""
        traced, variables = trace(problem), [x.resolved(problem) for x in problem.free_variables().values()]
        rows = len(traced.statement.layout.entry_senses) + sum(x.width for x in variables if not x.is_complex)
        probing = PROBES_AT_ONCE * traced.statement.value_bytes + 64 * rows**2
        if not has_room(probing, problem.device):
            return probing
        return max(probing // PROBES_AT_ONCE, of_a_step(cls.of(traced, problem.in_double(), splits_quotients)))

    def _classify_functions(self, traced: Traced, problem: Any) -> None:
        layout, excesses = traced.statement.layout, self.graph.outputs[1::2]
        self.function_counts = [1, *(x.shape.numel() for x in excesses)]
        self.function_count = sum(self.function_counts)
        numbers = np.repeat(np.arange(-1, len(excesses)), self.function_counts)
        self.is_floor = torch.as_tensor(np.isin(numbers, np.flatnonzero(np.array(layout.senses) < 0)))
        # Scaling meets a budget, and clipping a bound. The other constraints can be missed.
        soft = set(range(len(layout.names))) - {x.number for x in self.budgets}
        self.is_soft = torch.as_tensor(np.isin(numbers, list(soft)))
        channels = {name for name, x in problem.fields.items() if x.kind == "channel"}
        ceilings = {k: x for k, x in enumerate(excesses[: len(layout.senses)]) if layout.senses[k] > 0}
        ceilings = {k: x for k, x in ceilings.items() if isinstance(x, Value) and not x.sources & channels}
        # The excesses of those in which no channel has a part, and for each variable the entries that are its totals.
        self.ceilings: list[Any] = list(ceilings.values())
        entries, totals = numbers[np.isin(numbers, list(ceilings))], totals_of(traced, problem)
        self.is_total = {x: torch.as_tensor(np.isin(entries, [k for k, y in totals if x == y])) for x in self.variables}
        self.has_vanishing_limits = any(
            is_written_as_zero(x) or sources_of(x) & self.cut.varying for x in self.graph.outputs[2::2]
        )

    def _marks(self, is_marked: Callable[[Value], bool]) -> Tensor:
        return torch.tensor([is_marked(x) for x in self.cut.terms for _ in range(real_count(x))], dtype=torch.bool)

    def example(self, *leading: int, seed: int = 0) -> Tensor:
        return example((*leading, self.width), False, self.device, seed)

    def _find_logarithms(self) -> None:
        logarithms, values, ends = self.cut.logarithms, list(self.cut.terms), [0, self.term_count]
        self.is_logarithm, self.is_determinant = torch.zeros(2, self.term_count, dtype=torch.bool)
        self.orders = torch.ones(self.term_count, dtype=torch.float64)
        self.matrices: list[Matrices] = []
        for term in self.cut.terms:
            own = slice(ends[0], ends[0] + real_count(term))
            ends[0] = own.stop
            if term not in logarithms:
                continue
            self.is_logarithm[own], self.is_determinant[own] = True, logarithms[term].name != "logarithm"
            if logarithms[term].name == "logarithm":
                continue
            value = logarithms[term].arguments[0]
            self.orders[own] = value.shape[-1]
            (matrix,) = self.graph.giving([value]).run(self.inputs(self.example(), self.example_fields))
            if torch.allclose(matrix, matrix.mH):
                entries = slice(ends[1], ends[1] + real_count(value))
                self.matrices.append(Matrices(own, entries, value.shape[-1], value.dtype.is_complex))
                values, ends[1] = [*values, value], entries.stop
        self.inner, self.inner_count = self.graph.giving(values), ends[1]

    def _convexity(self) -> Tensor:
        """Of each term, or of its logarithm's argument, in each variable: 1 if convex, −1 if concave, and else 0."""
        logarithms, still = self.cut.logarithms, self.inputs(self.example(), self.example_fields)
        graph = self.graph.giving([logarithms[x].arguments[0] if x in logarithms else x for x in self.cut.terms])
        run, centres = torch.vmap(lambda own: graph.run(still | own)), graph.run(still)
        bends = [[0 * x[None]] for x in centres]
        for name in sorted(self.cut.varying - self.cut.inexact.keys()):
            x = still[name]
            dense = example((_DIRECTIONS, *x.shape), x.is_complex(), self.device, 1) - 0.5
            # A difference of powers may look convex in every direction that moves many entries.
            chosen = torch.linspace(0, x.numel() - 1, 4 * _DIRECTIONS).long()[:, None] == torch.arange(x.numel())
            moves = torch.cat([dense, chosen.view(-1, *x.shape).to(x.dtype)])
            for own, centre, *sides in zip(bends, centres, run({name: x + moves}), run({name: x - moves}), strict=True):
                own.append(sides[0] + sides[1] - 2 * centre)
        signs = []
        for term, centre, bend in zip(self.cut.terms, centres, map(torch.cat, bends), strict=True):
            if term in logarithms and logarithms[term].name != "logarithm":
                bend = bend.diagonal(0, -2, -1).real
            rounding = 1e-10 * (centre.abs().sum() + bend.abs().sum())
            is_convex, is_concave = (not bend.is_complex() and (x > -rounding).all() for x in (bend, -bend))
            is_linear = (bend.abs() <= rounding).all()
            signs += [1.0 if is_linear or is_convex else -1.0 if is_concave else 0.0] * real_count(term)
        return torch.tensor(signs, dtype=torch.float64)

    def pieces(self, z: Tensor) -> dict[str, Tensor]:
        """Of any leading axes."""
        pairs = zip(self.variables.items(), z.split(self.widths, -1), strict=True)
        return {name: piece.reshape(z.shape[:-1] + x.coordinate_shape) for (name, x), piece in pairs}

    def factors(self, z: Tensor) -> dict[str, Tensor]:
        """Each variable, or a covariance's factor."""
        found = self.pieces(z)
        for name, x in self.variables.items():
            if isinstance(x, Phases):
                found[name] = torch.complex(found[name].cos(), found[name].sin())
            elif x.is_complex:
                found[name] = as_complex(found[name])
        return found

    def decoded(self, z: Tensor) -> dict[str, Tensor]:
        return {name: outer(x) if self.variables[name].rank else x for name, x in self.factors(z).items()}

    def inputs(self, z: Tensor, fields: Sequence[Tensor]) -> dict[str, Tensor]:
        return dict(zip(self.fields, fields, strict=True)) | {VARIABLE + k: x for k, x in self.factors(z).items()}

    def _functions(self, z: Tensor, slopes: Tensor, *fields: Tensor) -> tuple[Tensor]:
        """A positive part with an entry of `slopes` [Y] that is not negative becomes a line with that slope."""
        outputs = [node.outputs[0] for node in self.kink_nodes]
        given = dict(zip(outputs, from_reals(slopes, outputs), strict=True)) if outputs else {}

        def apply(node: Node, arguments: Sequence[Any], options: Mapping[str, Any]) -> Any:
            result = call(node, arguments, options)
            if node.name != "clipped" or (slope := given.get(node.outputs[0])) is None:
                return result
            return torch.lerp(arguments[0][..., 1], arguments[0][..., 0], slope).where(slope >= 0, result)

        loss, *sides = self.graph.run(self.inputs(z, fields), apply)
        return (as_reals([loss, *sides[::2]], z),)

    def _levels(self, z: Tensor, moduli: Tensor, *fields: Tensor) -> tuple[Tensor, Tensor]:
        """The terms with powers in place of their logarithms, and the ceilings' excesses.

        Each variable is multiplied by its entry of `moduli`, so that even phases can be switched off.
        """

        def apply(node: Node, arguments: Sequence[Any], options: Mapping[str, Any]) -> Any:
            if node.outputs[0] not in self.cut.logarithms:
                return call(node, arguments, options)
            return arguments[0] if node.name == "logarithm" else diagonal(arguments[0]).mean(-1)

        inputs = self.inputs(z, fields)
        inputs |= {VARIABLE + k: inputs[VARIABLE + k] * x for k, x in zip(self.variables, moduli, strict=True)}
        return as_reals(self.inner.run(inputs, apply), z), as_reals(self.graph.giving(self.ceilings).run(inputs), z)

    def _rows(self, terms: Tensor, maxima: Tensor | None, fields: Sequence[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """The rows, the kinks' values and the limits. With `maxima`, the kinks take those values."""
        outputs = [node.outputs[0] for node in self.kink_nodes]
        known: dict[Value, Tensor] = {}
        if maxima is not None and outputs:
            known = dict(zip(outputs, from_reals(maxima, outputs), strict=True))

        def apply(node: Node, arguments: Sequence[Any], options: Mapping[str, Any]) -> Any:
            if node.outputs[0] in outputs and node.outputs[0] not in known:
                known[node.outputs[0]] = call(node, arguments, options)
            return known[node.outputs[0]] if node.outputs[0] in known else call(node, arguments, options)

        inputs = dict(zip(self.fields, fields, strict=True))
        inputs |= {str(k): x for k, x in enumerate(from_reals(terms, self.cut.terms))}
        results, count = self._outer.run(inputs, apply), len(self.graph.outputs)
        rows = as_reals([results[0], *results[1:count:2], *results[count:]], terms)
        return rows, as_reals((known[x] for x in outputs), terms), as_reals(results[2:count:2], terms)

    def _outer_rows(self, z: Tensor, *fields: Tensor) -> tuple[Tensor, ...]:
        """The terms, the rows, the kinks' values and the limits."""
        terms = as_reals(self.inner.run(self.inputs(z, fields)), z)
        return terms, *self._rows(terms[: self.term_count], None, fields)

    def _linearised(self, z: Tensor, *fields: Tensor) -> tuple[Tensor, ...]:
        """The same, and the rows' slopes in the terms and the kinks' values."""
        terms, rows, maxima, limits = self._outer_rows(z, *fields)
        pull = torch.func.vjp(lambda *x: self._rows(x[0], x[1], fields)[0], terms[: self.term_count], maxima)[1]
        return terms, rows, maxima, limits, *torch.vmap(pull)(torch.eye(len(rows), dtype=rows.dtype))

    def _within_sets(self, z: Tensor, low: Tensor, high: Tensor, *fields: Tensor) -> tuple[Tensor]:
        """Within its bounds, and scaled down just enough to meet each budget in turn."""
        z = z.maximum(low).minimum(high)
        for budget in self.budgets:
            inputs = dict(zip(self.fields, fields, strict=True))
            sides = budget.sides.run(inputs | {VARIABLE + name: x for name, x in self.decoded(z).items()})
            pieces = self.pieces(z)
            for name, share in shares_within(budget, *sides).items():
                is_power = self.variables[name].is_power and not self.variables[name].rank
                pieces[name] = pieces[name] * spread(share if is_power else safe_sqrt(share), pieces[name])
            z = as_reals(pieces.values(), z)
        return (z,)

    def coordinates_of(self, names: Iterable[str]) -> np.ndarray:
        owners = np.repeat(list(self.variables), self.widths)
        return np.flatnonzero(np.isin(owners, list(names)))

    @property
    def row_count(self) -> int:
        return self.function_count + sum(math.prod(x[:2]) for x in self.kinks)
