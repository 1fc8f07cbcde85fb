"""A large unitary matrix Θ that the statement sees only through thin constant matrices, as in A·Θ·B.

For a basis Q whose first d columns hold the rows of A and the columns of B, the search is over Θ = Q·diag(U, I)·Qᵀ.
With r rows and c columns, a unitary U of size d = r + 2c reaches every A·Θ·B that any Θ does, symmetric or not. So the
smaller problem has the same optima. A change of A or B outside those columns has no effect to first order, so Q needs
no gradient.
"""

from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.core.linalg import identity
from torchsec.core.tree import detach
from torchsec.modelling import operations
from torchsec.modelling.caching import cached
from torchsec.modelling.formulation import offers_starts
from torchsec.modelling.graph import Graph, Value
from torchsec.modelling.instance import VARIABLE, examples, tracing
from torchsec.modelling.precision import in_double
from torchsec.modelling.restating import as_stated, restated, subclass
from torchsec.modelling.statement import Traced, run_batch
from torchsec.modelling.unitary import Unitary

_BASIS = "basis_of_"
# The smaller matrix must have no more than this share of the size.
_LARGEST_SHARE = 0.75
# On example fields, a singular value below this share of the largest is rounding.
_ROUNDING = 1e-10


def _linear_part(graph: Graph, name: str, variables: frozenset[str]) -> Graph:
    """Up to the last values that are affine in this variable, and depend on no other."""
    linear, read = {graph.inputs[name]}, [x for x in graph.outputs if isinstance(x, Value)]
    for node in (x for x in graph.nodes if name in x.sources):
        operation, moving = operations.of(node), [x for x in node.operands() if x.sources & variables]
        fixed = None if operation.constant_operand is None else node.arguments[operation.constant_operand]
        is_product = operation.multiplies in ("entries", "matrices") and len(moving) == 1
        if (is_product or operation.is_linear) and all(x in linear and x is not fixed for x in moving):
            linear.update(node.outputs)
        else:
            read += moving
    return graph.giving([x for x in dict.fromkeys(read) if x in linear])


def _normal(shape: tuple[int, ...], seed: int, like: Tensor) -> Tensor:
    drawn = np.random.default_rng(seed).standard_normal((*shape, 2)).view(complex)[..., 0]
    return torch.tensor(drawn if like.is_complex() else drawn.real, device=like.device)


def _in_general_position(x: Tensor, seed: int) -> Tensor:
    drawn = _normal(tuple(x.shape), seed, x)
    return drawn if x.is_complex() else drawn.abs() if x.is_floating_point() else x


def _sketches(graph: Graph, name: str, count: int, inputs: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
    """So many random columns [..., n, count] from the span of Aᴴ, and from that of the conjugate of B."""
    outputs, pull = torch.func.vjp(lambda x: graph.run(inputs | {name: x}), inputs[name])[:2]
    (slopes,) = torch.vmap(pull)(tuple(_normal((count, *x.shape), k, x) for k, x in enumerate(outputs)))
    mixing = _normal((count, *slopes.shape[1:-1], 1), len(outputs), slopes)
    return (slopes @ mixing)[..., 0].movedim(0, -1), (slopes.mT @ mixing)[..., 0].movedim(0, -1)


class _Spans(NamedTuple):
    graph: Graph
    rows: int
    columns: int

    @property
    def size(self) -> int:
        return self.rows + 2 * self.columns


@cached(lambda traced, problem, name: (traced.statement, name, *problem.free_variables()))
def _spans(traced: Traced, problem: Any, name: str) -> _Spans | None:
    """Fields in general position have the largest ranks that any instance has."""
    variables = frozenset(VARIABLE + x for x in problem.free_variables())
    graph = _linear_part(traced.statement.operands, VARIABLE + name, variables)
    size = graph.inputs[VARIABLE + name].shape[-1]
    with tracing(problem.device, uses_transforms=True):
        given = examples(problem, ()) | {k: in_double(x.detach()) for k, x in traced.captured.items()}
        inputs = {k: _in_general_position(x, 100 + seed) for seed, (k, x) in enumerate(given.items())}
        sketches = _sketches(graph, VARIABLE + name, size, inputs)
        if not all(x.isfinite().all() for x in sketches):
            return None
        ranks = (int(torch.linalg.matrix_rank(x, rtol=_ROUNDING).max()) for x in sketches)
        found = _Spans(graph, *ranks)
    return found if 0 < found.size <= _LARGEST_SHARE * size else None


@cache
def _compressed_class(kind: Any, bases: tuple[tuple[str, tuple[Any, ...]], ...]) -> type:
    def expanded(self: Any, x: Any) -> Any:
        parts = ((name, getattr(self, _BASIS + name)) for name, _ in bases)
        return x._replace(**{name: basis @ getattr(x, name) @ basis.mT for name, basis in parts})

    return subclass(
        kind,
        {_BASIS + name: axes for name, axes in bases},
        objective=lambda self, x: as_stated(self, kind).objective(expanded(self, x)),
        constraints=lambda self, x: as_stated(self, kind).constraints(expanded(self, x)),
    )


class Compression(NamedTuple):
    problem: Any
    start: Any
    bases: dict[str, Tensor]  # each is unitary

    @staticmethod
    def spans(traced: Traced, problem: Any) -> dict[str, _Spans]:
        names = [name for name, x in problem.free_variables().items() if isinstance(x, Unitary)]
        if not names or traced.statement.pinned or offers_starts(problem):
            return {}
        return {name: x for name in names if (x := _spans(traced, problem, name))}

    @classmethod
    def of(cls, traced: Traced, problem: Any, start: Any = None) -> "Compression | None":
        """For a flat batch. The basis also holds Θ·B for a start, which then keeps its value."""
        if not (spans := cls.spans(traced, problem)):
            return None
        bases, variables, starts = {}, dict(problem.variables), {}
        for name, (graph, rows, columns) in spans.items():
            shape, key = variables[name].resolved(problem).shape, VARIABLE + name
            eye = torch.eye(shape[-1], dtype=torch.complex128, device=problem.device).expand(len(problem), *shape)
            given = eye if start is None else problem.typed(name, getattr(start, name).detach())
            inputs = {k: x.detach() for k, x in problem.graph_inputs(problem.held()).items()} | {key: given}
            with torch.inference_mode(False):
                captured = {k: x.detach() for k, x in traced.captured.items()}
                left, right = run_batch(partial(_sketches, graph, key, max(rows, columns)), inputs, captured)
            spanning = torch.cat([left[..., :rows], right[..., :columns], given @ right[..., :columns].conj()], -1)
            bases[name] = torch.linalg.qr(spanning.nan_to_num(0.0, 0.0, 0.0), "complete")[0]
            own = bases[name][..., : spanning.shape[-1]]
            variables[name] = variables[name].compressed(own.shape[-1])
            starts[name] = None if start is None else variables[name].project(own.mH @ given @ own.conj())
        axes = tuple((name, (*problem.variables[name].axes[:-1], x.size)) for name, x in spans.items())
        fields = {_BASIS + name: bases[name][..., : x.size] for name, x in spans.items()}
        smaller = restated(problem, _compressed_class(problem.__class__, axes), fields)
        vars(smaller).update(variables=variables, solution_axes={name: x.axes for name, x in variables.items()})
        return cls(smaller, start and detach(start)._replace(**starts), bases)

    def lifted(self, solution: Any) -> Any:
        parts = {}
        for name, basis in self.bases.items():
            small = getattr(solution, name)
            own = basis[..., : small.shape[-1]]
            parts[name] = basis @ basis.mT + own @ (small - identity(small)) @ own.mT
        return solution._replace(**parts)
