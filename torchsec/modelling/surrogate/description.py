"""The split that DCA has found, in sentences."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchsec.modelling import operations
from torchsec.modelling.graph import Node, Value
from torchsec.modelling.instance import VARIABLE
from torchsec.modelling.surrogate.curvature import blocks_of
from torchsec.modelling.surrogate.decomposition import Decomposition, real_count
from torchsec.modelling.surrogate.instances import Instances
from torchsec.modelling.surrogate.majorant import even_sides
from torchsec.modelling.surrogate.rows import rows_of_tangent

# By a term's kind, what becomes of it where it should be small, and where it should be large.
_TREATMENTS = {
    "convex quadratic": ("kept", "replaced by its tangent"),
    "concave quadratic": ("replaced by its tangent", "kept"),
    "possibly indefinite quadratic": ("its convex part is kept, and the rest gets a tangent",) * 2,
    "linear term": ("kept", "kept"),
    "logarithm": ("replaced by its tangent in the power", "replaced by the minorant u − κ·u²"),
    "distance from the semidefinite cone": ("replaced by its tangent and a quadratic in Dikin's metric",) * 2,
    "log-determinant": ("replaced by its tangent in the matrix", "replaced by the minorant tr U − κ·‖U‖²"),
}


def _place(node: Node) -> str:
    return f" ({node.line})" if node.line else ""


def _kind(form: Decomposition, term: Value, convexity: int) -> str:
    if term in form.cut.logarithms and operations.of(form.cut.logarithms[term]).is_cone_distance:
        return "distance from the semidefinite cone"
    if term in form.cut.logarithms:
        return "log-determinant" if operations.of(form.cut.logarithms[term]).inverts else "logarithm"
    if form.cut.is_linear(term):
        return "linear term"
    return ("possibly indefinite", "convex", "concave")[convexity] + " quadratic"


def _terms(form: Decomposition, slopes: Tensor) -> Iterator[str]:
    """For the slopes [rows, terms] of one function's rows."""
    sources, counts = (
        {x: node for node in form.graph.nodes for x in node.outputs},
        list(map(real_count, form.cut.terms)),
    )
    for term, own, signs in zip(form.cut.terms, slopes.split(counts, 1), form.convexity.split(counts), strict=True):
        kind = _kind(form, term, int(signs[:1].sum()))
        for wish, is_so, treatment in zip(("small", "large"), (own > 0, own < 0), _TREATMENTS[kind], strict=True):
            if count := int(is_so.any(0).sum()):
                where = (
                    _place(sources[term]) if term in sources and not any(term is x for x in form.graph.outputs) else ""
                )
                yield f"{count} × {kind}{where}, to be {wish}: {treatment}"


def _blocks(form: Decomposition) -> Iterator[str]:
    blocks = blocks_of(form)
    for number, block in enumerate(blocks[:-1] or blocks, 1):
        forms = {name: form.variables[name] for name in block.names}
        listed = (f"{name} as {x.chart_name}" if x.chart_name else name for name, x in forms.items())
        yield f"{number}. over {' and '.join(listed)}"
    if len(blocks) > 1:
        yield "and where those stall, over all of them at once, with their products left to ρ"
    for name, variable in (pair for pair in form.variables.items() if pair[1].levels):
        relaxed = "lies in [0, 1] under a growing penalty on x·(1 − x), and is then rounded"
        yield f"{name} {relaxed}" if variable.is_selection else f"{name} stays at the start's levels"


def _left_to_rho(form: Decomposition) -> Iterator[str]:
    yield from (f"{node.name}{_place(node)}" for node in form.cut.nonlinear)
    yield from (f"{name.removeprefix(VARIABLE)} in {x.name}{_place(x)}" for name, x in form.cut.inexact.items())
    yield from (
        f"the {x.set_name} of {name}" for name, x in form.variables.items() if not (x.has_linear_chart or x.levels)
    )


@torch.no_grad()
def described(name: str, constraints: Sequence[str], data: Instances, y: Tensor) -> str:
    """At the first instance's point y, since a coefficient's sign may depend on the fields."""
    form, tangent = data.form, data.tangent(y)
    sections = {f"Each DCA step for {name} solves a convex program with quadratic constraints": list(_blocks(form))}
    owners = torch.repeat_interleave(torch.tensor(form.function_counts, device=y.device))
    for number, title in enumerate(["The objective", *(f"The constraint {x!r}" for x in constraints)]):
        rows = rows_of_tangent(form, tangent, (owners == number).double().expand(len(y), -1), even_sides(form, tangent))
        lines = list(_terms(form, rows.on_terms[0]))
        if bounded := int((rows.on_maxima[0] > 0).any(0).sum()):
            lines.append(f"{bounded} × maximum or minimum that is convex here: kept, through an auxiliary variable")
        sides = rows.mixing[0, :, form.function_count :]
        if (sides < 0).any():
            lines.append("each maximum, minimum or positive part that is concave here: replaced by its active side")
        if number and form.is_soft[owners == number].any():
            lines.append("until the point is feasible, a slack with a growing penalty")
        sections[title] = lines
    sections["Replaced by a tangent and ρ·‖move‖², with ρ found by backtracking"] = list(
        dict.fromkeys(_left_to_rho(form))
    )
    return "\n".join("\n  ".join([f"{title}:", *lines]) for title, lines in sections.items() if lines)
