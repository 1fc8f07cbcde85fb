"""Searches that contain other searches, and so never end below them."""

from typing import Any, cast

import torch
from torch import Tensor

from torchsec.core.errors import InputError, collected_warnings
from torchsec.core.method import Outcome
from torchsec.core.origin import is_ours
from torchsec.core.status import Status
from torchsec.core.tree import detach, put, rows_of, select, take
from torchsec.kernels.batch import WIDTH
from torchsec.kernels.method import SCREENING_STEPS, VALUE, Answer
from torchsec.modelling.acceptance import is_improved

# A variable is indispensable if no more than this share of a positive value is left without it.
_NOTHING_LEFT = 0.01


def _best(problem: Any, outcome: Any, rows: Tensor, other: Any, tol: float) -> Outcome:
    before = take(outcome, rows)
    other = other._replace(inner_iterations=other.inner_iterations + before.inner_iterations)
    better = rows_of(is_improved(problem, detach(other), detach(before), tol))
    return put(outcome, rows[better], take(other, better))


def start_counts(starts: int | None) -> list[int | None]:
    """The searches that make up one with so many starts. Each list holds all shorter ones. None is the default."""
    if starts is None:
        return [None]
    doubled = [WIDTH << k for k in range(1, (-(-starts // WIDTH) - 1).bit_length() + 1)]
    return [1, *[WIDTH] * (starts > 1), *[None] * (starts > WIDTH), *doubled]


def best_answer(problem: Any, answers: list[Answer], tol: float) -> Answer:
    """Of the kernel's answers, in the first one's arrays."""
    best = answers[0]
    for other in answers[1:]:
        values = best.report[:, VALUE]
        gains = (values - other.report[:, VALUE]) * (1 if problem.minimise else -1)
        is_better, steps = gains > 10 * tol * abs(values), (best.report + other.report)[:, SCREENING_STEPS]
        for kept, new in zip((*best.solution, *best[1:]), (*other.solution, *other[1:]), strict=True):
            kept[is_better] = new[is_better]
        best.report[:, SCREENING_STEPS] = steps
    return best


def step_counts(max_steps: int, usual: int) -> list[int]:
    """The usual number times the powers of 2, and zero, as far as they are allowed."""
    largest = usual << (max_steps // usual).bit_length()
    return [x for k in range(largest.bit_length() + 1) if (x := largest >> k) <= max_steps]


def nested(search: Any, problem: Any, start: Any) -> Outcome:
    """The largest search comes first, so that its refusal for want of memory does too."""
    rows, outcome = torch.arange(len(problem), device=problem.device), None
    for own in map(search.with_starts, reversed(start_counts(search.starts))):
        found = _with_fewer_steps(own, problem, start)
        found = _with_special_cases(own, problem, found) if start is None else found
        outcome = found if outcome is None else _best(problem, outcome, rows, found, search.tol)
    return cast(Outcome, outcome)


def _with_fewer_steps(search: Any, problem: Any, start: Any) -> Outcome:
    """The iterates' values need not rise. So where the steps run out, the best after the `step_counts` stands."""
    outcome = search.search(problem, start)
    if not search.sees_whole_batch or not len(rows := rows_of(outcome.status == Status.MAX_STEPS)):
        return outcome
    part, last, best = problem[rows], take(outcome, rows), None
    for count in step_counts(search.max_steps, type(search).max_steps):
        shorter = search.resumed(starts=search.starts, max_steps=count)
        found = last if count == search.max_steps else shorter.search(part, take(start, rows))
        if best is not None:
            found = select(is_improved(part, detach(found), detach(best), search.tol), found, best)
        best = found
    assert best is not None
    status = last.status.masked_fill(best.status == Status.CONVERGED, Status.CONVERGED)
    kept = best._replace(iterations=last.iterations, status=status)
    return put(outcome, rows, select(best.status <= Status.STALLED, kept, last))


def optional_variables(problem: Any) -> list[str]:
    """The streams that could be left out. The search is known to find such optima in a shipped problem."""
    names = [name for name, x in problem.free_variables().items() if x.is_complex and x.can_shrink]
    return names if len(names) > 1 and not is_ours(type(problem)) else []


def has_rival_optima(search: Any, screening_steps: Any) -> Any:
    """Where the first starts did not agree at once."""
    return screening_steps > sum(search.tuning.first_steps)


def _with_special_cases(search: Any, problem: Any, outcome: Any) -> Outcome:
    """Each optional variable is held at zero, and the search goes on from any better answer that this gives."""
    for name in optional_variables(problem):
        with torch.no_grad():
            without = problem._value(outcome.solution._replace(**{name: 0 * getattr(outcome.solution, name)}))
            is_needed = (outcome.value > 0) & ~(without.abs() > _NOTHING_LEFT * outcome.value) & (not problem.minimise)
        if not len(rows := rows_of(has_rival_optima(search, outcome.inner_iterations) & ~is_needed)):
            continue
        try:
            with collected_warnings():
                held = search.resumed(starts=search.starts).run(problem[rows].holding(**{name: 0}), None)
        except InputError:
            # The statement is undefined without it.
            continue
        if len(better := rows_of(is_improved(problem, detach(held), detach(take(outcome, rows)), search.tol))):
            rows, held = rows[better], take(held, better)
            # Its status is that of the special case, and so proves nothing here.
            unproven = held._replace(status=held.status.clamp(min=Status.STALLED))
            for other in (unproven, search.resumed().run(problem[rows], detach(held.solution))):
                outcome = _best(problem, outcome, rows, other, search.tol)
    return outcome
