"""The default solver of any program: its kernel where that can run, and otherwise its torch path."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsec.algorithms.generic.search import GenericSearch
from torchsec.core.errors import InputError, KernelWarning, SearchWarning, warn
from torchsec.core.memory import fitting_chunk, is_small
from torchsec.core.method import Method, Outcome
from torchsec.core.result import ConstraintReport, History
from torchsec.core.spectral import eigenvalues
from torchsec.core.status import FEASIBILITY_TOLERANCE, Status
from torchsec.core.tree import (
    concatenate,
    detach,
    flattened,
    moved,
    needs_gradient,
    put,
    rows_of,
    spread,
    take,
)
from torchsec.kernels import batch
from torchsec.kernels.method import SCREENING_STEPS, STATUS, Answer
from torchsec.kernels.statement.tuning import TUNING
from torchsec.modelling import diagnosis, nesting, relations, torch_search
from torchsec.modelling.acceptance import accepted, examined, exceeds_zero_limit, is_improved, keep_starts
from torchsec.modelling.compiling import Compilation, Optimum, compiled, kernel_arguments, optimum_of, warn_once
from torchsec.modelling.evaluation import OnTape
from torchsec.modelling.formulation import Formulation, offered_starts, offers_starts
from torchsec.modelling.gradient import with_gradients
from torchsec.modelling.optimality import Examination, Verdict
from torchsec.modelling.places import Places
from torchsec.modelling.statement import Traced, by_statement, trace
from torchsec.modelling.torch_search import TorchSearch, calibrated


def _reported(
    report: ConstraintReport, optimum: Optimum, value: Tensor, solution: Any, history: History | None
) -> Outcome:
    counts = {"iterations": optimum.iterations, "inner_iterations": optimum.screening_steps}
    return Outcome(solution, optimum.status, history=history, value=value, constraints=report, **counts)


def _needs_more_columns(formulation: Formulation, optimum: Optimum) -> np.ndarray:
    """For each of the factors and each instance."""
    is_full = formulation.uses_all_columns(*(x.numpy(force=True) for x in (optimum.coordinates, optimum.scales)))
    return is_full | (optimum.status == Status.NOT_FOUND).numpy(force=True)


def continued(outcome: Any, rows: Tensor, rest: Any) -> Outcome:
    """With the outcome `rest` of a second search from the answers in these rows, wherever its rate is no lower."""
    first = take(outcome, rows)
    rest = rest._replace(iterations=rest.iterations + first.iterations, inner_iterations=first.inner_iterations)
    better = rows_of(rest.value >= first.value * (1 - FEASIBILITY_TOLERANCE))
    return put(outcome, rows[better], take(rest, better))


class ProgramSearch(Method):
    """`tol` bounds the error of the optimality conditions, relative to the value."""

    steps: int | None = None
    tol = 1e-8
    max_steps = 3000
    backward, backward_steps = "implicit", 5
    starts: int | None = None
    backend: str | None = None
    hold: Mapping[str, Any] | None = None
    # For an objective that is a mean over draws, their number.
    draws = 1
    tuning = TUNING
    # A statement is refused as unbounded only if all its instances are, and not just those that are searched again.
    sees_whole_batch = True
    # Whether the second-order method runs, whether it takes a long path early, and whether it may try other starts.
    finishes = hands_over = starts_afresh = True
    # Whether it has no bound to tell it that a higher rank or a special case would gain nothing.
    is_local = True
    calls_autograd = honours_held = True

    def for_problem(self, problem: Any) -> Method:
        if problem.follows_statement():
            return self
        if self.backend == "kernel":
            raise InputError("backend: the kernel cannot run, because the problem's class gives its own value or set")
        return GenericSearch(**vars(self) | {"tol": max(self.tol, GenericSearch.tol)})

    def resumed(self, **changes: Any) -> "ProgramSearch":
        """For going on from the answers to some of the instances."""
        return type(self)(**vars(self) | {"starts": None, "sees_whole_batch": False} | changes)

    def with_starts(self, count: int | None) -> "ProgramSearch":
        return self if count == self.starts else type(self)(**vars(self) | {"starts": count})

    def _wants_kernel(self) -> bool:
        return self.backend != "torch" and self.steps is None and not self.history

    def _on_host(self, problem: Any) -> Any:
        """The problem on the CPU if the kernel can take it there, and otherwise as it is."""
        if problem.device.type == "cpu" or not self._wants_kernel():
            return problem
        try:
            statement = trace(host := problem.to("cpu")).statement
        except InputError:
            warn_once(trace(problem).statement, f"the statement's code keeps to {problem.device}")
            return problem
        return problem if self.compilation(Formulation.of(statement, host), host) is None else host

    def compilation(self, formulation: Formulation, problem: Any, is_wanted: bool = True) -> Compilation | None:
        if self.backend == "torch":
            return None
        if problem.device.type != "cpu":
            found: Compilation | str = f"the statement's code keeps to {problem.device}"
        elif self.steps is not None or self.history:
            found = "`steps` and `history` need the torch path"
        else:
            found = compiled(formulation, problem) if batch.can_compile() else "NUMBA_DISABLE_JIT is set"
            if isinstance(found, str) and is_wanted and self.backend is None and batch.can_compile():
                warn_once(formulation.statement, found)
        if isinstance(found, str) and self.backend == "kernel":
            raise InputError(f"backend: the kernel cannot run, because {found}")
        return None if isinstance(found, str) else found

    def load_statement_kernel(self, problem: Any) -> None:
        problem = self._on_host(problem)
        formulation = Formulation.of((traced := trace(problem)).statement, problem)
        if (compilation := self.compilation(formulation, problem)) is None:
            return
        given, answer = kernel_arguments(self, compilation, traced, problem, None, False)
        batch.load(given, answer)
        # The test of an answer has compiled loops too.
        blank = optimum_of(formulation, compilation, answer, problem.batch_shape)
        solution = formulation.decode(problem, blank.coordinates)
        Examination(formulation, OnTape(formulation, traced, problem), problem, solution, blank, self.tol)

    def footprint(self, problem: Any) -> int:
        formulation = Formulation.of(trace(problem).statement, problem)
        if self._wants_kernel():
            # Its arrays of slots. The kernel checks its own workspace.
            return 4 * problem.value_bytes()
        return self._torch_bytes(formulation, problem)

    def _torch_bytes(self, formulation: Formulation, problem: Any) -> int:
        size = sum(formulation.widths)
        return (problem.value_bytes() + 256 * size) * max(self.starts or 0, 200, size * (size <= TUNING.most_dense))

    def run_plainly(self, problem: Any, progress: Callable[[int], None] | None, start: Any = None) -> Outcome | None:
        """The kernel's answer in the problem's own batch shape, with the value NaN where `run` has more to do."""
        statement = (traced := trace(problem)).statement
        formulation = Formulation.of(statement, problem)
        is_special = statement.pinned or offers_starts(problem) or needs_gradient(tuple(traced.captured.values()))
        if is_special or not is_small(problem, statement.value_bytes):
            return None
        if start is not None:
            flat, start = problem.flatten(), flattened(start, problem.batch_shape)
            formulation = self._wide_enough(formulation, flat, start)
        if (compilation := self.compilation(formulation, problem)) is None or compilation.has_long_path:
            return None
        relations.refuse_faults(traced, problem)
        if start is None:
            places = Places.of(formulation, problem)
            starts = places.starts(traced, problem.flatten(), self.seed) if places else None
        elif self.starts or compilation.has_levels:
            return None
        else:
            starts = formulation.encode(flat, start._asdict())[:, None]
        answers, is_open = list[Answer](), np.zeros(problem.batch_shape.numel(), bool)
        for count in reversed(nesting.start_counts(self.starts)):
            given, answer = kernel_arguments(
                self.with_starts(count), compilation, traced, problem, starts, start is not None
            )
            batch.run(given, answer, len(is_open), None if answers else progress)
            if start is not None:
                is_open |= keep_starts(formulation, compilation, given, answer)
            answers.append(answer)
            is_open |= self._is_left_open(formulation, problem, answer)
        answer = nesting.best_answer(problem, answers, self.tol)
        optimum = optimum_of(formulation, compilation, answer, problem.batch_shape)
        solution = formulation.decode(problem, optimum.coordinates)
        verdicts = examined(self, formulation, traced, problem, optimum, solution).verdicts
        is_open |= (verdicts != Verdict.OPTIMAL) & (answer.report[:, STATUS] == Status.CONVERGED)
        if is_open.any() and diagnosis.without_ceiling(formulation, problem):
            return None
        bound = self.bound(traced, problem, optimum, solution)
        optimum.value.numpy().reshape(-1)[is_open] = math.nan
        return _reported(
            relations.report(formulation, traced, problem, optimum), optimum, optimum.value, solution, None
        )._replace(bound=bound)

    def _is_left_open(self, formulation: Formulation, problem: Any, answer: Answer) -> np.ndarray:
        points, sides, _, scales = answer.solution
        is_open = answer.report[:, STATUS] > Status.FEASIBLE
        is_open |= exceeds_zero_limit(*sides.reshape(len(points), 2, -1).swapaxes(0, 1)).any(1)
        if self.is_local:
            is_open |= formulation.uses_all_columns(points, scales).any(0)
        if self.is_local and nesting.optional_variables(problem):
            is_open |= nesting.has_rival_optima(self, answer.report[:, SCREENING_STEPS])
        return is_open

    def run(self, problem: Any, start: Any) -> Outcome:
        if not self._wants_kernel():
            return self.search(problem, start)
        host = self._on_host(problem)
        return moved(nesting.nested(self, host, moved(start, host.device)), problem.device)

    def search(self, problem: Any, start: Any) -> Outcome:
        """Once, on the problem's device."""

        def alike(traced: Traced, part: Any, first: Any) -> Outcome:
            with torch.no_grad():
                formulation = Formulation.of(traced.statement, part)
                starts = offered_starts(formulation, part) if first is None or self.starts else None
                if first is not None:
                    formulation = self._wide_enough(formulation, part, detach(first))
                    starts = formulation.encode(part, detach(first)._asdict())[:, None]
            return self._outcome(formulation, traced, part, starts, first is not None)

        return by_statement(alike, problem, start)

    def _wide_enough(self, formulation: Formulation, problem: Any, start: Any) -> Formulation:
        """With ranks that can hold the start."""
        ranks = dict(formulation.ranks)
        for name in ranks:
            values = eigenvalues(problem.typed(name, getattr(start, name)).flatten(0, -3))
            while ranks[name] < (values > 1e-9 * values[:, -1:]).sum(1).max():
                ranks[name] = min(2 * ranks[name], values.shape[1])
        return Formulation.of(formulation.statement, problem, ranks)

    def _outcome(
        self,
        formulation: Formulation,
        traced: Traced,
        problem: Any,
        starts: Tensor | None,
        is_resumed: bool,
    ) -> Outcome:
        with torch.no_grad():
            optimum, history = self.searched(formulation, traced, problem, starts, is_resumed)
            optimum, solution = accepted(self, formulation, traced, problem, optimum)
            if self.finishes and (is_open := self._is_unfinished(formulation, problem, optimum)).any():
                from torchsec.modelling.finishing import Finisher

                finisher = Finisher(self.resumed(starts_afresh=not is_resumed), formulation, traced, problem)
                optimum, solution = finisher.finish(optimum, solution, is_open)
        outcome = self.reported(formulation, traced, problem, optimum, solution, history)
        if self.steps is not None or self.history:
            return outcome
        return self._at_higher_rank(formulation, traced, problem, optimum, outcome)

    def reported(
        self,
        formulation: Formulation,
        traced: Traced,
        problem: Any,
        optimum: Optimum,
        solution: Any,
        history: History | None,
    ) -> Outcome:
        """With its bound, and with gradients if they are wanted."""
        value, bound = optimum.value, self.bound(traced, problem, optimum, solution)
        if needs_gradient((*problem.field_tensors().values(), *traced.captured.values())):
            value, solution = with_gradients(formulation, traced, problem, optimum, detach(solution))
        return _reported(
            relations.report(formulation, traced, problem, optimum), optimum, value, solution, history
        )._replace(bound=bound)

    def bound(self, traced: Traced, problem: Any, optimum: Optimum, solution: Any) -> Tensor | None:
        return None

    def _is_unfinished(self, formulation: Formulation, problem: Any, optimum: Optimum) -> Tensor:
        """Where the second-order method is to take over. A higher rank comes first, and a few steps are no use."""
        is_open = (optimum.status > Status.FEASIBLE) & (optimum.status != Status.NUMERICAL_ERROR)
        is_open &= self.max_steps >= self.tuning.most_inner_steps
        if (
            not is_open.any()
            or (compilation := self.compilation(formulation, problem)) is None
            or compilation.has_levels
        ):
            return torch.zeros_like(is_open)
        return is_open & ~torch.from_numpy(_needs_more_columns(formulation, optimum).any(0))

    def searched(
        self, formulation: Formulation, traced: Traced, problem: Any, starts: Tensor | None, is_resumed: bool
    ) -> tuple[Optimum, History | None]:
        if (compilation := self.compilation(formulation, problem)) is None:
            optimum, history = self._on_torch(formulation, traced, problem, starts, is_resumed)
        else:
            if not is_resumed and (places := Places.of(formulation, problem)):
                found = places.starts(traced, problem, self.seed)
                starts = found if starts is None else torch.cat([starts, found], 1)
            given, answer = kernel_arguments(self, compilation, traced, problem, starts, is_resumed)
            batch.run(given, answer, len(problem))
            optimum, history = optimum_of(formulation, compilation, answer, problem.batch_shape), None
        return self._defined(formulation, traced, problem, optimum, compilation is not None), history

    def _defined(
        self, formulation: Formulation, traced: Traced, problem: Any, optimum: Optimum, is_compiled: bool
    ) -> Optimum:
        """With torch's answer where the kernel gave no number."""
        if not math.isfinite(optimum.value.sum()):
            rows = rows_of(~optimum.value.isfinite() & (optimum.status != Status.NOT_FOUND))
            if is_compiled and len(rows):
                rest = self._on_torch(formulation, traced, problem[rows], None, False)[0]
                if rescued := int((rest.value.isfinite() & (rest.status <= Status.STALLED)).sum()):
                    warn(
                        f"the kernel failed on {rescued} of the instances, which torch solved in its place",
                        KernelWarning,
                    )
                optimum = put(optimum, rows, rest)
            is_undefined = optimum.value.isnan() | optimum.value.isinf() & (optimum.status != Status.NOT_FOUND)
            if is_undefined.all():
                diagnosis.refuse_undefined(formulation, traced, problem)
            status = optimum.status.masked_fill(is_undefined, Status.NUMERICAL_ERROR)
            value, y = (x.masked_fill(spread(is_undefined, x), math.nan) for x in (optimum.value, optimum.coordinates))
            optimum = optimum._replace(status=status, value=value, coordinates=y)
        return optimum

    def _at_higher_rank(
        self, formulation: Formulation, traced: Traced, problem: Any, optimum: Optimum, outcome: Outcome
    ) -> Outcome:
        """Where a covariance uses all the columns of its factor, more may be better, so the search goes on."""
        if not (is_full := _needs_more_columns(formulation, optimum)).any():
            return outcome
        doubled = {
            x.name: min(2 * x.shape[-1], x.shape[-2])
            for x, y in zip(formulation.factors, is_full, strict=True)
            if y.any()
        }
        rows = torch.from_numpy(np.flatnonzero(is_full.any(0))).to(problem.device)
        wider = Formulation.of(formulation.statement, problem, formulation.ranks | doubled)
        with torch.no_grad():
            starts = wider.encode(problem[rows], take(detach(outcome.solution), rows)._asdict())[:, None]
        rest = self.resumed()._outcome(wider, traced, problem[rows], starts, True)
        assert rest.value is not None and rest.status is not None and rest.iterations is not None
        better = rows_of(is_improved(problem, rest, before := take(optimum, rows), self.tol))
        rest = rest._replace(iterations=rest.iterations + before.iterations, inner_iterations=before.screening_steps)
        return put(outcome, rows[better], take(rest, better))

    def _on_torch(
        self, formulation: Formulation, traced: Traced, problem: Any, starts: Tensor | None, is_resumed: bool
    ) -> tuple[Optimum, History | None]:
        size = len(problem) if self.history else fitting_chunk(self._torch_bytes(formulation, problem), problem.device)
        chunks = torch.arange(len(problem), device=problem.device).split(size)
        with torch.inference_mode(False), torch.no_grad():
            plain = problem.map_fields(lambda _, x: x.detach().clone())
            return concatenate(
                [self._follow(formulation, traced, plain[x], take(starts, x), is_resumed) for x in chunks]
            )

    def _follow(
        self, formulation: Formulation, traced: Traced, problem: Any, starts: Tensor | None, is_resumed: bool
    ) -> tuple[Optimum, History | None]:
        options = {name: getattr(self, name) for name in ("steps", "max_steps", "starts", "seed", "history")}
        search, data = (
            TorchSearch(
                **options,
                tol=10 * self.tol,
                is_resumed=is_resumed,
                first_penalty=torch_search.tuning_of(formulation).feasible_first_penalty,
            ),
            calibrated(formulation, traced, problem),
        )
        ended, history = search.follow(data, starts)
        loss, y, status = ended.state.loss, ended.state.search.y, ended.status
        loss = torch_search.renewed(loss, y)[0]
        if any(x.levels for x in formulation.variables(problem).values()):
            return self._on_levels(formulation, traced, problem, data.coordinates(y)), history
        converged, y = data.run(y)[0], torch_search.made_feasible(data, y, 10 * self.tol)
        objective, used, limit, _ = data.run(y)
        is_spoilt = objective > converged + (
            TUNING.repair_cost + TUNING.repair_tolerances * search.tol
        ) * loss.data.unit.hypot(converged)
        status = status.masked_fill(is_spoilt & (status == Status.CONVERGED), Status.STALLED)
        if formulation.has_unknown_operations() and (is_misled := search.is_misled(data)).any():
            warn("the statement jumps, as where it rounds. The answer may be far from an optimum", SearchWarning)
            status = status.masked_fill(is_misled & (status == Status.CONVERGED), Status.FEASIBLE)
        excess = formulation.constraints.relative_excess(used, limit)
        is_violated = (excess.maximum(data.measured(used, limit)) > FEASIBILITY_TOLERANCE).any(1)
        multipliers = (
            loss.multipliers.constraints
            * loss.data.unit.hypot(objective)[:, None]
            * formulation.constraints.penalised_slopes(limit, data.least_scales, data.knees)
        )
        optimum = Optimum(
            data.coordinates(y),
            objective if problem.minimise else -objective,
            *formulation.run(traced, problem, data.coordinates(y))[1:3],
            *(multipliers, loss.data.centres, data.sizes.maximum(formulation.norms(data.coordinates(y)))),
            *(status.masked_fill(is_violated, Status.NOT_FOUND), ended.iterations, ended.state.screening_steps.long()),
        )
        return optimum, history

    def _on_levels(self, formulation: Formulation, traced: Traced, problem: Any, y: Tensor) -> Optimum:
        """Rounds the discrete variables, and solves for the other variables with those held."""
        free, variables = formulation.decode(problem, y), formulation.variables(problem)
        rounded = {name: x.project(getattr(free, name)) for name, x in variables.items() if x.levels}
        solution, status = free._replace(**rounded), torch.full_like(y[:, 0], Status.FEASIBLE).long()
        if len(rounded) < len(variables):
            rest = type(self)(**vars(self) | {"history": False, "starts": None}).run(
                problem.holding(**rounded), solution
            )
            solution, multipliers = rest.solution, rest.constraints.multipliers
        y = formulation.encode(problem, solution._asdict())
        value, used, limit, _ = formulation.run(traced, problem, y)
        multipliers = multipliers if len(rounded) < len(variables) else torch.zeros_like(used)
        status = status.masked_fill(problem._violation(solution) > FEASIBILITY_TOLERANCE, Status.NOT_FOUND)
        scales = formulation.norms(y) * y.new_tensor([not x.levels for x in variables.values()])
        weights = y.new_full((len(y), formulation.kink_count), math.nan)
        return Optimum(y, value, used, limit, multipliers, weights, scales, status, 0 * status, 0 * status)
