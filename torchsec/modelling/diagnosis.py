"""Finding the cause where a search has run away, or has found no number at all."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsec.core.errors import InputError
from torchsec.core.status import FEASIBILITY_TOLERANCE
from torchsec.modelling.formulation import Formulation
from torchsec.modelling.graph import Node, as_outputs, call, sources_of
from torchsec.modelling.recording import in_double
from torchsec.modelling.statement import VARIABLE, Traced
from torchsec.modelling.torch_search import calibrated

_GROWTH = 1e3


def without_ceiling(formulation: Formulation, problem: Any) -> list[str]:
    """The variables of any size that no constraint seems to hold down."""
    if "without ceiling" not in formulation.derived:
        graph, senses = formulation.statement.graph, formulation.statement.layout.senses
        held = frozenset().union(
            *(sources_of(graph.outputs[2 * k + (1 if x > 0 else 2)]) for k, x in enumerate(senses))
        )
        free = formulation.variables(problem).items()
        formulation.derived["without ceiling"] = [
            name for name, x in free if not x.is_bounded and VARIABLE + name not in held
        ]
    return formulation.derived["without ceiling"]


def may_run_away(formulation: Formulation, problem: Any) -> bool:
    return bool(without_ceiling(formulation, problem))


@torch.no_grad()
def runs_away(formulation: Formulation, traced: Traced, problem: Any, y: Tensor) -> dict[str, Tensor]:
    """For those variables, the instances [B] in which ever larger values are as feasible, and ever better."""
    names, found = without_ceiling(formulation, problem), {}
    for group in [*([name] for name in names), *[names] * (len(names) > 1)]:
        is_grown = formulation.by_coordinate(y.new_tensor([name in group for name in formulation.names]))
        points = (formulation.decode(problem, y * factor**is_grown) for factor in (1.0, _GROWTH, 1e-12))
        (here, _), (larger, excess), (smaller, _) = (problem.functions(traced, x) for x in points)
        sign, margin = -1 if problem.minimise else 1, 1e-7 * here.abs()
        is_no_worse = ~(sign * (larger - here) < -margin) & ~(excess > FEASIBILITY_TOLERANCE).any(1)
        found[" and ".join(map(repr, group))] = is_no_worse & (sign * (here - smaller) > 1e4 * margin) & ~larger.isnan()
    return found


def refuse_unbounded(runaways: Mapping[str, Tensor], problem: Any) -> None:
    for names in (names for names, instances in runaways.items() if instances.all()):
        raise InputError(
            f"variables: nothing in {type(problem).__name__} bounds {names}, and the objective gains as it grows. "
            "Add a constraint such as at_most(used, budget), or give it `low` and `high`"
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
                f"{node.line}: {node.name.strip('_')} gives {'NaN' if first.isnan().any() else 'infinity'} wherever "
                "the search looked. Keep its argument in range with `low` and `high`, a constraint, or a clamp"
            )
        return result

    captured = {name: in_double(x) for name, x in traced.captured.items()}
    formulation.statement.graph.run({name: x[0] for name, x in inputs.items()} | captured, checked)
