"""Finding the cause where a search has run away, or has found no number at all."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from torchsec.core.errors import InputError
from torchsec.modelling.caching import cached
from torchsec.modelling.formulation import Formulation
from torchsec.modelling.graph import Node, as_outputs, call, sources_of
from torchsec.modelling.instance import VARIABLE
from torchsec.modelling.precision import in_double
from torchsec.modelling.statement import Traced
from torchsec.modelling.torch_search import calibrated


@cached(lambda formulation, problem: (formulation,))
def without_ceiling(formulation: Formulation, problem: Any) -> list[str]:
    """The variables of any size that no constraint seems to hold down."""
    graph, senses = formulation.statement.graph, formulation.statement.layout.senses
    held = frozenset().union(*(sources_of(graph.outputs[2 * k + (1 if x > 0 else 2)]) for k, x in enumerate(senses)))
    return [
        name for name, x in formulation.variables(problem).items() if not x.is_bounded and VARIABLE + name not in held
    ]


def refuse_unbounded(formulation: Formulation, problem: Any, runaways: Mapping[tuple[str, ...], np.ndarray]) -> None:
    for names in (names for names, instances in runaways.items() if instances.all()):
        if set(names) <= set(without_ceiling(formulation, problem)):
            raise InputError(
                f"variables: nothing in {type(problem).__name__} bounds {' and '.join(map(repr, names))}, and the "
                "objective gains as it grows. Add a constraint such as at_most(used, budget), or `low` and `high`"
            )


@torch.no_grad()
def refuse_undefined(formulation: Formulation, traced: Traced, problem: Any) -> None:
    """For a problem in which no instance gave a number: names the first operation that gives none at a start."""
    if not all(x.abs().max() < 1e100 for x in problem.field_tensors().values()):
        return
    data = calibrated(formulation, traced, one := problem[:1])
    inputs = one.graph_inputs(data.decode(one, data.draws(1, 0))._asdict())

    def checked(node: Node, arguments: Sequence[Any], options: Mapping[str, Any]) -> Any:
        first = as_outputs(result := call(node, arguments, options))[0]
        if not first.isfinite().all():
            raise InputError(
                f"{node.line}: {node.name} gives {'NaN' if first.isnan().any() else 'infinity'} wherever "
                "the search looked. Keep its argument in range with `low` and `high`, a constraint, or a clamp"
            )
        return result

    captured = {name: in_double(x) for name, x in traced.captured.items()}
    formulation.statement.graph.run({name: x[0] for name, x in inputs.items()} | captured, checked)
