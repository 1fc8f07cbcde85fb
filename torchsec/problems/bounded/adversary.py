"""The worst errors of any other term, by the default search over a statement whose variables are the errors."""

from typing import Any

import torch
from torch import Tensor

from torchsec.core.errors import collected_warnings
from torchsec.core.fields import Field
from torchsec.modelling import Program, operations
from torchsec.modelling.caching import cached
from torchsec.modelling.graph import Node, call
from torchsec.modelling.precision import in_double
from torchsec.modelling.search import ProgramSearch
from torchsec.modelling.statement import Traced
from torchsec.modelling.variable import Variable
from torchsec.problems.bounded.balls import Balls
from torchsec.problems.bounded.terms import Terms

_SEARCH = ProgramSearch(tol=1e-7, max_steps=200, finishes=False, is_local=False, sees_whole_batch=False)
# A field must be finite, so this stands for the infinity in a mask.
_HUGE = 1e150


class _Sphere(Variable):
    """Real unit vectors. Without their last entry they fill a ball, with no constraint to meet."""

    is_complex, parts = False, 1

    def decode(self, coordinates: Tensor) -> Tensor:
        return self.project(coordinates)

    def encode(self, x: Tensor) -> Tensor:
        return x

    def project(self, x: Tensor) -> Tensor:
        return x * x.square().sum(-1, keepdim=True).rsqrt()


def _as_written(node: Node, arguments: Any, options: Any) -> Any:
    """A statement may not detach, as the rewritten sum of eigenvalues does."""
    if node.operation is operations.top_eigenvalues:
        return torch.linalg.eigvalsh(arguments[0])[..., -arguments[1] :].sum(-1)
    return call(node, arguments, options)


@cached(lambda terms, shapes, has_shaping: (terms, shapes))
def _adversary(terms: Terms, shapes: tuple[tuple[int, ...], ...], has_shaping: list[bool]) -> Any:
    """Its fields are the graph's inputs, each field's radii, any shaping matrices, and the weight of each slot."""
    graph, names = terms.graph, [f"given{k}" for k in range(len(shapes))]
    places = torch.tensor(_searched_places(terms), device="cpu")

    def objective(self: Any, x: Any) -> Tensor:
        given = iter(getattr(self, name) for name in names)
        inputs = {name: next(given).to(value.dtype) for name, value in graph.inputs.items()}
        for split, is_shaped in zip(terms.splits, has_shaping, strict=True):
            radii, shaping = next(given), next(given) if is_shaped else None
            if split.name in x._fields:
                inputs[split.name] = inputs[split.name] + split.error(getattr(x, split.name)[:, :-1], radii, shaping)
        values = torch.cat([own.reshape(-1) for own in graph.run(inputs, _as_written)])
        return (values[places] * next(given)).sum()

    fields = {name: Field("data", shape) for name, shape in zip(names, shapes, strict=True)}
    variables = {x.name: _Sphere(x.count, x.size + 1) for x in _searched_splits(terms)}
    members = {"fields": fields, "variables": variables, "objective": objective, "__module__": __name__}
    return type("WorstErrors", (Program,), members)


def _searched_places(terms: Terms) -> list[int]:
    return sorted({terms.places[slot] for x in terms.terms if not x.is_exact for slot, _ in x.parts})


def _searched_splits(terms: Terms) -> list[Any]:
    used: Any = terms.coordinates()[[not x.is_exact for x in terms.terms]].any(0).tolist()
    firsts = [sum(x.count * x.size for x in terms.splits[:k]) for k in range(len(terms.splits) + 1)]
    return [x for x, first, end in zip(terms.splits, firsts, firsts[1:], strict=False) if any(used[first:end])]


def worst_points(terms: Terms, traced: Traced, problem: Any, balls: Balls, solution: Any) -> Tensor:
    """[B, terms that are not exact, width]. Each term of each instance is searched by itself."""
    own, places, like = [x for x in terms.terms if not x.is_exact], _searched_places(terms), balls.radii[0]
    weights = like.new_zeros(len(own), len(places))
    for number, term in enumerate(own):
        for slot, weight in term.parts:
            weights[number, places.index(terms.places[slot])] += weight
    inputs = {name: in_double(x.detach()).expand(len(like), *x.shape) for name, x in traced.captured.items()}
    inputs |= problem.graph_inputs(solution._asdict())
    given = [1.0 * inputs[name] for name in terms.graph.inputs]
    given += [x for pair in zip(balls.radii, balls.shapings, strict=True) for x in pair if x is not None]
    given = [x.nan_to_num(0.0, _HUGE, -_HUGE).repeat_interleave(len(own), 0) for x in given]
    given.append(weights.repeat(len(like), 1))
    kind = _adversary(terms, tuple(tuple(x.shape[1:]) for x in given), [x is not None for x in balls.shapings])
    with collected_warnings():
        found = _SEARCH.run(kind(**dict(zip(kind.fields, given, strict=True))), None).solution._asdict()
    blank = [like.new_zeros(len(given[-1]), x.count, x.size + 1) for x in terms.splits]
    parts = [found.get(x.name, zeros)[..., :-1].flatten(1) for x, zeros in zip(terms.splits, blank, strict=True)]
    return torch.cat(parts, 1).nan_to_num(0.0).unflatten(0, (len(like), len(own)))
