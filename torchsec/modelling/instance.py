"""Running a program's code on one instance."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.core.errors import InputError
from torchsec.core.result import ConstraintLayout
from torchsec.core.transforms import outside_transforms
from torchsec.modelling.call_log import CallLog
from torchsec.modelling.constraints import Related, as_operand, at_most
from torchsec.modelling.recording import Recorder

# The prefix of a variable's name among a graph's inputs, where a field may have the same name.
VARIABLE = "x."


class Run(NamedTuple):
    key: Any  # stands for the function that the code computed
    inputs: dict[str, Tensor]
    captured: dict[str, Tensor]
    outputs: list[Tensor]  # the objective, and then the two sides of each constraint
    layout: ConstraintLayout


@contextmanager
def tracing(device: torch.device, *, uses_transforms: bool = False) -> Iterator[None]:
    """For building what is kept. It switches `torch.func` off, unless the work itself needs that."""
    with ExitStack() as stack:
        if not uses_transforms:
            stack.enter_context(outside_transforms())
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        if torch.get_default_device() != device:
            stack.enter_context(device)
        yield


@lru_cache(maxsize=256)
def example(shape: tuple[int, ...], is_complex: bool, device: torch.device, seed: int = 0) -> Tensor:
    """Numbers that no ordinary formula fails on."""
    drawn = np.random.default_rng(seed).uniform(0.1, 0.9, (2, *shape))
    return torch.tensor(drawn[0] + 1j * (drawn[1] - 0.5) if is_complex else drawn[0], device=device)


def examples(problem: Any, actual: Collection[str], first_seed: int = 0) -> dict[str, Tensor]:
    """Of one instance. The fields named as `actual` are the first instance's."""
    inputs, first = {}, (0,) * len(problem.batch_shape)
    for seed, (name, tensor) in enumerate(problem.stated_fields().items(), first_seed):
        is_complex = problem.is_complex_field(name)
        if name in actual and tensor.numel():
            inputs[name] = tensor[first].detach().to(torch.complex128 if is_complex else torch.float64, copy=True)
        else:
            inputs[name] = example(tuple(tensor.shape[len(first) :]), is_complex, problem.device, seed).clone()
    for seed, (name, variable) in enumerate(problem.variables.items(), first_seed + 100):
        point = example(tuple(problem.shape_of(variable.axes)), variable.is_complex, problem.device, seed)
        inputs[VARIABLE + name] = variable.example(point)
    return inputs


def _real(label: str, x: Any) -> Tensor:
    if isinstance(x, Tensor) and x.dtype == torch.float64:
        return x
    if (tensor := as_operand(label, x)).is_complex():
        raise InputError(f"{label}: is complex. Take its .real if it is real in truth, or else its .abs()")
    return tensor


def _not_a_constraint(label: str, given: Any) -> InputError:
    calls = "at_most(a, b) for a <= b, at_least(a, b) for a >= b, or equal(a, b) for a == b"
    is_comparison = isinstance(given, bool | np.bool_) or getattr(given, "dtype", None) in (torch.bool, np.bool_)
    found = "a comparison gives only true or false" if is_comparison else f"got {type(given).__name__}"
    return InputError(f"{label}: {found}. Write {calls}")


def place_of(method: Any) -> str:
    code = getattr(method, "__code__", None)
    return f" ({code.co_filename.rpartition('/')[2]}, line {code.co_firstlineno})" if code else ""


def evaluated(problem: Any, inputs: Mapping[str, Tensor]) -> tuple[list[Tensor], ConstraintLayout]:
    one = problem.as_instance({name: x for name, x in inputs.items() if not name.startswith(VARIABLE)})
    x = problem.solution_type(*(inputs[VARIABLE + name] for name in problem.variables))
    label = f"objective{place_of(one.objective)}"
    if (objective := _real(label, one.objective(x))).numel() != 1:
        raise InputError(f"{label}: must be one number, but has shape {tuple(objective.shape)}; take a sum or an amin")
    stated, outputs, shapes = one.constraints(x), [objective.reshape(())], []
    senses, relations = list[int](), []
    if not isinstance(stated := {} if stated is None or (isinstance(stated, list) and not stated) else stated, Mapping):
        raise InputError(f"constraints{place_of(one.constraints)}: must return a dict like {{'power': at_most(a, b)}}")
    for name, given in stated.items():
        label = f"constraint {name!r}{place_of(one.constraints)}"
        if isinstance(given, Related):
            relations.append((len(senses), given.relation))
            given = at_most(given.left, given.right)
        if not hasattr(given, "inequality"):
            raise _not_a_constraint(label, given)
        senses.append((constraint := given.inequality()).sense)
        sides = _real(label, constraint.amount), _real(label, constraint.limit)
        try:
            shapes.append(np.broadcast_shapes(*(side.shape for side in sides)))
        except ValueError:
            raise InputError(f"{label}: its sides have the shapes {[tuple(side.shape) for side in sides]}") from None
        outputs += [side.expand(shapes[-1]).reshape(-1) for side in sides]
    return outputs, ConstraintLayout(tuple(map(str, stated)), tuple(shapes), tuple(senses), tuple(relations))


def logged_run(problem: Any, inputs: dict[str, Tensor], recorder: Recorder | None, pinned: Collection[str]) -> Run:
    log = CallLog(inputs, recorder, pinned)
    with ExitStack() as stack:
        if recorder is not None:
            for name in (name for name in inputs if name not in pinned):
                recorder.add_input(name, inputs[name])
            stack.enter_context(recorder)
        with log:
            outputs, layout = evaluated(problem, inputs)
        ends = log.described(outputs)
    shapes = tuple((name, x.shape, x.dtype) for name, x in inputs.items())
    return Run((shapes, tuple(log.calls), ends, layout), inputs, log.captured, outputs, layout)


def new_recorder(problem: Any) -> Recorder:
    return Recorder([VARIABLE + name for name in problem.variables])
