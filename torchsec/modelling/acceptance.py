"""What a search's answer must pass, and the further searches for one that fails."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsec.core.status import FEASIBILITY_TOLERANCE, Status
from torchsec.core.tree import put, rows_of, select, take
from torchsec.kernels.method import VALUE, Answer
from torchsec.modelling import diagnosis
from torchsec.modelling.budgets import within_budgets
from torchsec.modelling.compiling import Compilation, Optimum
from torchsec.modelling.evaluation import InTorch, OnTape, on_kernel
from torchsec.modelling.formulation import Formulation
from torchsec.modelling.optimality import Examination, Verdict, allowance
from torchsec.modelling.statement import Traced

# A point that is not stationary gets up to so many further searches, each with this share of the steps and of `tol`.
_FURTHER_SEARCHES, _STEPS_SHARE, _TOL_SHARE = 3, 0.25, 1e-2
# A start within this relative violation needs no projection.
_NEAR = 0.5


def exceeds_zero_limit(used: Any, limit: Any) -> Any:
    """A limit of zero is only approached. If it is a budget, scaling meets it."""
    return (limit == 0) & (used > 0) & (used < FEASIBILITY_TOLERANCE)


def is_no_worse(problem: Any, new: Any, old: Any, share: Tensor | float) -> Tensor:
    loss = (new.value - old.value) * (1 if problem.minimise else -1)
    return (new.status <= Status.STALLED) & (loss <= share * old.value.abs())


def is_improved(problem: Any, new: Any, old: Any, tol: float) -> Tensor:
    """Where the new answer has a better value, or about the same value and a better status."""
    gain = (old.value - new.value) * (1 if problem.minimise else -1)
    is_better = (new.status <= Status.STALLED) & ((old.status > Status.STALLED) | (gain > 10 * tol * old.value.abs()))
    return is_better | (new.status == Status.CONVERGED) & (old.status > Status.FEASIBLE) & is_no_worse(
        problem, new, old, allowance(tol)
    )


def keep_starts(formulation: Formulation, compilation: Compilation, task: Any, answer: Answer) -> np.ndarray:
    """Puts a feasible start in the answer's place where that is the same but for a small loss.

    Returns where the search must run again from the start's projection: it is far from feasible, or much better.
    """
    outputs = compilation.lowered.read(task.inputs, task.starts).outputs[:, 0]
    excess = formulation.constraints.relative_excess(*torch.from_numpy(outputs[:, 1:]).tensor_split(2, 1))
    excess, values = excess.numpy().max(1, initial=0.0), outputs[:, 0]
    loss = (answer.report[:, VALUE] - values) * task.layout.sign
    is_lost = ~(loss <= 0) & (excess <= FEASIBILITY_TOLERANCE)
    rows = is_lost & (loss <= FEASIBILITY_TOLERANCE * abs(values))
    for kept, own in zip(
        (*answer.solution[:2], answer.report[:, VALUE]), (task.starts[:, 0], outputs[:, 1:], values), strict=True
    ):
        kept[rows] = own[rows]
    return ~(excess <= _NEAR) | is_lost & ~rows


def _valued_at(formulation: Formulation, traced: Traced, problem: Any, optimum: Optimum, solution: Any) -> Optimum:
    value, used, limit, _ = formulation.run_at(traced, problem, solution._asdict())
    return optimum._replace(value=value.where(optimum.value.isfinite(), optimum.value), used=used, limit=limit)


def or_zero(formulation: Formulation, traced: Traced, problem: Any, optimum: Optimum) -> Optimum:
    """A search only approaches an optimum at zero, and on its own scale it stays as far from it as ever."""
    shrinks = optimum.coordinates.new_tensor([x.can_shrink for x in formulation.variables(problem).values()])
    y = optimum.coordinates * (1 - formulation.by_coordinate(shrinks))
    at_zero = _valued_at(formulation, traced, problem, optimum._replace(coordinates=y), formulation.decode(problem, y))
    is_feasible = ~(formulation.constraints.relative_excess(at_zero.used, at_zero.limit) > 0).any(1)
    return select(is_feasible & is_no_worse(problem, at_zero, optimum, 0.0), at_zero, optimum)


def examined(
    search: Any, formulation: Formulation, traced: Traced, problem: Any, optimum: Optimum, solution: Any
) -> Examination:
    """Holds the answers to the user's code, and then to the conditions of an optimum."""
    is_compiled = search.compilation(formulation, problem) is not None
    outputs, copy = (optimum.value, optimum.used, optimum.limit), on_kernel if is_compiled else None
    traced.statement.checks.at_answers(problem, solution, traced.captured, outputs, copy, is_solved=True)
    evaluator = (OnTape if is_compiled else InTorch)(formulation, traced, problem)
    examination = Examination(formulation, evaluator, problem, solution, optimum, search.tol)
    if search.steps is None and search.sees_whole_batch:
        diagnosis.refuse_unbounded(formulation, problem, examination.runaways)
    return examination


def accepted(
    search: Any, formulation: Formulation, traced: Traced, problem: Any, optimum: Optimum, searched: int = 0
) -> tuple[Optimum, Any]:
    """The optimum with the status that it has earned, and its solution. `searched` counts the further searches."""
    solution = formulation.decode(problem, optimum.coordinates)
    optimum = optimum._replace(multipliers=formulation.constraints.netted(optimum.multipliers))
    if search.compilation(formulation, problem) is None or exceeds_zero_limit(optimum.used, optimum.limit).any():
        solution = within_budgets(traced, problem, solution)
        optimum = _valued_at(formulation, traced, problem, optimum, solution)
    examination = examined(search, formulation, traced, problem, optimum, solution)
    verdicts = torch.from_numpy(examination.verdicts).to(problem.device) * (optimum.status == Status.CONVERGED)
    is_open = verdicts == Verdict.NOT_STATIONARY
    status = optimum.status.masked_fill(verdicts != Verdict.OPTIMAL, Status.FEASIBLE)
    optimum = optimum._replace(status=status.masked_fill(is_open, Status.STALLED))
    if searched == _FURTHER_SEARCHES or search.steps is not None or search.history or not is_open.any():
        return optimum, solution

    further = search.resumed(tol=_TOL_SHARE * search.tol, max_steps=int(_STEPS_SHARE * search.max_steps))
    is_open &= optimum.iterations + further.max_steps <= search.max_steps
    # Where a covariance may need a higher rank, that comes first.
    is_full = formulation.uses_all_columns(*(x.numpy(force=True) for x in (optimum.coordinates, optimum.scales)))
    if not len(rows := rows_of(is_open & ~torch.from_numpy(is_full.any(0)).to(problem.device))):
        return optimum, solution
    part, before = problem[rows], take(optimum, rows)
    lower = examination.downhill()
    start = {name: x.to(rows.device)[rows] for name, x in zip(formulation.names, lower, strict=True)}
    rest = further.searched(formulation, traced, part, formulation.encode(part, start)[:, None], True)[0]
    rest = rest._replace(iterations=rest.iterations + before.iterations, screening_steps=before.screening_steps)
    rest = or_zero(formulation, traced, part, rest)
    rest, moved = accepted(search.resumed(), formulation, traced, part, rest, searched + 1)
    better = rows_of(is_no_worse(problem, rest, before, allowance(search.tol) * (rest.status == Status.CONVERGED)))
    return put((optimum, solution), rows[better], take((rest, moved), better))
