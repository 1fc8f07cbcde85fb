"""A statement as an outer function of terms, which are functions of one real vector z of all free variables.

z holds each variable's chart, such as a covariance's square factor or a phase's angle.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.core.device import has_room
from torchsec.core.linalg import diagonal, safe_sqrt
from torchsec.core.tree import spread
from torchsec.kernels.primitives import AFFINE
from torchsec.modelling import operations
from torchsec.modelling.analysis import Analysis, field_ranges, joined
from torchsec.modelling.budgets import budgets_of, has_only_budgets, is_written_as_zero, shares_within, totals_of
from torchsec.modelling.caching import cached
from torchsec.modelling.curvature import Curvatures, joint_curvature
from torchsec.modelling.graph import Graph, Node, Value, call, sources_of
from torchsec.modelling.instance import VARIABLE, example, examples, tracing
from torchsec.modelling.operations import as_complex, as_real_pairs
from torchsec.modelling.precision import in_double
from torchsec.modelling.rewriting import with_primitives
from torchsec.modelling.statement import Traced, trace
from torchsec.modelling.surrogate.distributing import Distributor
from torchsec.modelling.surrogate.replay import Replayed
from torchsec.modelling.surrogate.splitting import first_settings, rewritten
from torchsec.modelling.surrogate.terms import Cut

# The analysis of a statement takes about so many times the memory of its values.
_ANALYSIS_COPIES = 128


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
    """The arguments of some log-determinants."""

    logarithms: slice  # among the terms
    entries: slice
    size: int
    is_complex: bool
    # Whether they are those of distances from the semidefinite cone instead.
    is_distance: bool

    def of(self, own: Tensor) -> Tensor:
        """From their entries [..., real numbers] to [..., count, size, size]."""
        own = torch.complex(own[..., ::2], own[..., 1::2]) if self.is_complex else own
        return own.unflatten(-1, (-1, self.size, self.size))


def _decomposition_key(traced: Traced, problem: Any, splits_quotients: bool) -> tuple[Any, ...]:
    options = repr((problem.free_variables(), problem.option_values, problem.minimise))
    return traced.statement, problem.solution_type, options, splits_quotients, problem.device, *problem.fields.items()


class Decomposition:
    """Its `Replayed` functions take a batch of z, of their other arguments, and last of each of the `fields`.

    The *functions* are the loss and the constraints' excesses. The *rows* are those, and then the sides of each kink.
    The vector of terms has `term_count` entries, which the entries of the `matrices` follow.

    Attributes:
        convexity: of each term, or of its logarithm's argument, in each variable by itself: 1 if convex or affine, −1
            if concave, and 0 if unknown. For the last, a step takes the convex part of the instance's own Hessian.
        is_curved: the terms and entries along whose gradients a row may need curvature.
    """

    def __init__(self, traced: Traced, problem: Any, splits_quotients: bool) -> None:
        self.variables = {name: x.resolved(problem) for name, x in problem.free_variables().items()}
        self.widths = [x.width for x in self.variables.values()]
        self.width, self.device, self.solution_type = sum(self.widths), problem.device, problem.solution_type
        self.value_bytes = traced.statement.value_bytes
        given = examples(problem, traced.statement.pinned)
        given |= {name: in_double(x.detach()).clone() for name, x in traced.captured.items()}
        settings = first_settings(traced.statement, problem)
        given, self.first_settings = given | settings, {name: x.clone() for name, x in settings.items()}
        self._magnitudes = [x.giving(x.outputs[2:]) for x in traced.statement.magnitudes.values()]
        self._units = traced.statement.graph.giving(traced.statement.units)
        self.graph = rewritten(traced.statement, problem, given, splits_quotients)
        self.cut = cut = Cut(self.graph, (VARIABLE + name for name in self.variables))
        self.budgets, self.has_only_budgets = budgets_of(traced, problem), has_only_budgets(traced, problem)
        self.fields = [name for name in given if name not in cut.varying]
        self._examples = given
        self._classify_functions(traced, problem)
        # Each kink comes before those that it is made of.
        self.kink_nodes = cut.kinks[::-1]
        self.kinks = [
            Kink(x.outputs[0].shape.numel(), x.arguments[0].shape[-1], operations.of(x).is_clip)
            for x in self.kink_nodes
        ]
        self.term_count = sum(map(real_count, cut.terms))
        below = [x.arguments[k] for x in cut.nonlinear if (k := operations.of(x).denominator) is not None]
        self.is_denominator = self._marks(lambda x: any(x is y for y in below))
        self.is_nonlinear = self._marks(lambda x: x in cut.under_nonlinear)
        self._find_logarithms()
        fixed = {name: x for name, x in self.graph.inputs.items() if name not in cut.varying}
        self._outer = Graph(fixed | {str(k): x for k, x in enumerate(cut.terms)}, cut.outer_nodes, ())
        self._outer = self._outer.giving([*self.graph.outputs, *(x.arguments[0] for x in self.kink_nodes)])
        self._analyse(problem)
        self.has_differences = bool((self.convexity == 0).any())
        self.functions, self.levels = Replayed(self._functions), Replayed(self._levels)
        self.outer_rows, self.linearised = Replayed(self._outer_rows), Replayed(self._linearised)
        self.within_sets = Replayed(self._within_sets)
        self.units = Replayed(lambda z, *fields: self._units.run(self._decoded_inputs(z, fields)))

    @staticmethod
    @cached(_decomposition_key)
    def of(traced: Traced, problem: Any, splits_quotients: bool) -> "Decomposition":
        with tracing(problem.device, uses_transforms=True):
            return Decomposition(traced, problem, splits_quotients)

    @classmethod
    def footprint(cls, problem: Any, splits_quotients: bool, of_a_step: Callable[["Decomposition"], int]) -> int:
        """The bytes for one instance. The analysis takes more than that once, so it is checked first."""
        traced, variables = trace(problem), [x.resolved(problem) for x in problem.free_variables().values()]
        rows = len(traced.statement.layout.entry_senses) + sum(x.width for x in variables if not x.is_complex)
        analysis = _ANALYSIS_COPIES * traced.statement.value_bytes + 64 * rows**2
        if not has_room(analysis, problem.device):
            return analysis
        return max(analysis // _ANALYSIS_COPIES, of_a_step(cls.of(traced, problem.in_double(), splits_quotients)))

    def _classify_functions(self, traced: Traced, problem: Any) -> None:
        layout, excesses = traced.statement.layout, self.graph.outputs[1::2]
        self.function_counts = [1, *(x.shape.numel() for x in excesses)]
        self.function_count, self.constraint_count = sum(self.function_counts), len(layout.names)
        numbers = np.repeat(np.arange(-1, len(excesses)), self.function_counts)
        self.is_floor = torch.as_tensor(np.isin(numbers, np.flatnonzero(np.array(layout.senses) < 0)))
        # Scaling meets a budget, and clipping a bound. The other constraints can be violated.
        counts = sum(x.count is not None for x in self.variables.values())
        soft = set(range(len(layout.names) + counts)) - {x.number for x in self.budgets}
        self.has_only_budgets &= not counts
        self.is_soft = torch.as_tensor(np.isin(numbers, list(soft)))
        channels = {name for name, x in problem.fields.items() if x.kind == "channel"}
        ceilings = {
            k: x
            for k, x in enumerate(excesses[: len(layout.senses)])
            if layout.senses[k] > 0 and k not in dict(layout.relations)
        }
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
            self.is_logarithm[own], self.is_determinant[own] = True, operations.of(logarithms[term]).is_matrix_term
            if operations.of(logarithms[term]).is_matrix_term:
                value = logarithms[term].arguments[0]
                entries, self.orders[own] = slice(ends[1], ends[1] + real_count(value)), value.shape[-1]
                self.matrices.append(
                    Matrices(
                        own,
                        entries,
                        value.shape[-1],
                        value.dtype.is_complex,
                        operations.of(logarithms[term]).is_cone_distance,
                    )
                )
                values, ends[1] = [*values, value], entries.stop
        self.inner, self.inner_count = self.graph.giving(values), ends[1]

    def analysis(self, outputs: Sequence[Value | Tensor], *options: Any) -> Analysis:
        with tracing(self.device):
            rewriter = partial(Distributor, quadratic=self.cut.quadratic)
            graph = with_primitives(self.graph.giving(outputs), self._examples, self.cut.varying, rewriter)
            return Analysis(graph, self.cut.varying, *options)

    def _analyse(self, problem: Any) -> None:
        terms, logarithms, count = self.cut.terms, self.cut.logarithms, len(self.cut.terms)
        powers = [logarithms[x].arguments[0] if x in logarithms else x for x in terms]
        functions = self.graph.outputs[0], *self.graph.outputs[1::2]
        analysis = self.analysis([*terms, *powers, *functions], field_ranges(problem))
        self.convexity = self._convexity(analysis, analysis.outputs[count : 2 * count])
        slopes = analysis.slopes(joined(analysis.outputs[2 * count :]))
        may_harm, may_help = (torch.tensor(x[joined(analysis.outputs[:count])]) for x in slopes)
        is_curved = (may_help & self.is_logarithm & ~self.is_determinant) | (may_harm | may_help) & self.is_nonlinear
        self.is_curved = torch.nn.functional.pad(is_curved, (0, self.inner_count - self.term_count))
        for matrices in self.matrices:
            self.is_curved[matrices.entries] = may_help[matrices.logarithms].any() | matrices.is_distance

    def _convexity(self, analysis: Analysis, powers: Sequence[np.ndarray]) -> Tensor:
        names, signs = self.cut.varying - self.cut.inexact.keys(), []
        curvatures = [Curvatures(analysis, [name]).of_slots for name in names]
        for term, slots in zip(self.cut.terms, powers, strict=True):
            if term in self.cut.logarithms and operations.of(self.cut.logarithms[term]).is_cone_distance:
                signs += [0.0] * real_count(term)
                continue
            if term in self.cut.logarithms and operations.of(self.cut.logarithms[term]).inverts:
                slots = slots[..., 0].diagonal(0, -2, -1)
            curvature = joint_curvature(np.array([x[slots] for x in curvatures]).ravel())
            sign = 1.0 if curvature == AFFINE else 0.0 if term.dtype.is_complex else np.nan_to_num(curvature)
            signs += [sign] * real_count(term)
        return torch.tensor(signs, dtype=torch.float64)

    def pieces(self, z: Tensor) -> dict[str, Tensor]:
        """Of any leading axes."""
        pairs = zip(self.variables.items(), z.split(self.widths, -1), strict=True)
        return {name: piece.reshape(z.shape[:-1] + x.coordinate_shape) for (name, x), piece in pairs}

    def factors(self, z: Tensor) -> dict[str, Tensor]:
        """Each variable, or a covariance's factor."""
        return {name: self.variables[name].factor(x) for name, x in self.pieces(z).items()}

    def decoded(self, z: Tensor) -> dict[str, Tensor]:
        return {name: self.variables[name].from_factor(x) for name, x in self.factors(z).items()}

    def inputs(self, z: Tensor, fields: Sequence[Tensor]) -> dict[str, Tensor]:
        return dict(zip(self.fields, fields, strict=True)) | {VARIABLE + k: x for k, x in self.factors(z).items()}

    def _decoded_inputs(self, z: Tensor, fields: Sequence[Tensor]) -> dict[str, Tensor]:
        return dict(zip(self.fields, fields, strict=True)) | {VARIABLE + k: x for k, x in self.decoded(z).items()}

    def _functions(self, z: Tensor, slopes: Tensor, *fields: Tensor) -> tuple[Tensor]:
        """A positive part with an entry of `slopes` [Y] that is not negative becomes a line with that slope."""
        outputs = [node.outputs[0] for node in self.kink_nodes]
        given = dict(zip(outputs, from_reals(slopes, outputs), strict=True)) if outputs else {}

        def apply(node: Node, arguments: Sequence[Any], options: Mapping[str, Any]) -> Any:
            result = call(node, arguments, options)
            if not operations.of(node).is_clip or (slope := given.get(node.outputs[0])) is None:
                return result
            return torch.lerp(arguments[0][..., 1], arguments[0][..., 0], slope).where(slope >= 0, result)

        loss, *sides = self.graph.run(self.inputs(z, fields), apply)
        return (as_reals([loss, *sides[::2]], z),)

    def _levels(self, z: Tensor, moduli: Tensor, *fields: Tensor) -> tuple[Tensor, ...]:
        """The terms with powers in place of their logarithms, the ceilings' excesses, and the relations' magnitudes.

        Each variable is multiplied by its entry of `moduli`, so that even phases can be switched off.
        """

        def apply(node: Node, arguments: Sequence[Any], options: Mapping[str, Any]) -> Any:
            if node.outputs[0] not in self.cut.logarithms:
                return call(node, arguments, options)
            return diagonal(arguments[0]).mean(-1) if operations.of(node).is_matrix_term else arguments[0]

        inputs = self.inputs(z, fields)
        inputs |= {VARIABLE + k: inputs[VARIABLE + k] * x for k, x in zip(self.variables, moduli, strict=True)}
        terms, excesses = self.inner.run(inputs, apply), self.graph.giving(self.ceilings).run(inputs)
        magnitudes = [torch.add(*x.run(self._decoded_inputs(z, fields))) for x in self._magnitudes]
        return as_reals(terms, z), as_reals(excesses, z), as_reals(magnitudes, z)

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
            sides = budget.sides.run(self._decoded_inputs(z, fields))
            pieces = self.pieces(z)
            for name, share in shares_within(budget, *sides).items():
                is_power = self.variables[name].chart_degree == 2
                pieces[name] = pieces[name] * spread(share if is_power else safe_sqrt(share), pieces[name])
            z = as_reals(pieces.values(), z)
        return (z,)

    def coordinates_of(self, names: Iterable[str]) -> np.ndarray:
        owners = np.repeat(list(self.variables), self.widths)
        return np.flatnonzero(np.isin(owners, list(names)))

    @property
    def row_count(self) -> int:
        return self.function_count + sum(math.prod(x[:2]) for x in self.kinks)
