"""A model as a `torch.export` program.

`torch.export` cannot follow `vmap` with a free batch size, or a conjugate view. So the model runs on two real batches
while its operations are listed, and each integer that differs between the lists becomes a function of the batch size.
"""

import operator
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torchsec.core.errors import InputError
from torchsec.core.problem import Problem, with_precision
from torchsec.core.status import FEASIBILITY_TOLERANCE
from torchsec.core.transforms import with_state
from torchsec.modelling import operations
from torchsec.modelling.graph import as_outputs, found_in, mapped
from torchsec.models.base import Model

aten = torch.ops.aten

# Primes that seldom are the length of an axis. The last two check the program.
_BATCHES, _CHECKED_BATCHES = (11, 13), (1, 3)


class _Made(NamedTuple):
    """A tensor, by its place among the inputs and the operations' results."""

    number: int


class _Call(NamedTuple):
    operation: Any
    arguments: Any
    options: dict[str, Any]
    results: int | None  # None for one tensor that is in no list
    keeps_shape: bool


def _refusal(reason: str) -> InputError:
    frames = (x for x in reversed(traceback.extract_stack()) if x.filename != __file__)
    place = next(x for x in frames if not Path(x.filename).is_relative_to(Path(torch.__file__).parent))
    return InputError(f"model: cannot be exported, because {reason} ({Path(place.filename).name}, line {place.lineno})")


class _Listing(TorchDispatchMode):
    def __init__(self, inputs: list[Tensor]) -> None:
        super().__init__()
        self.tensors, self.operations = list(inputs), list[Any]()
        self.numbers = {id(x): k for k, x in enumerate(inputs)}
        # The memory whose numbers depend on the inputs.
        self.dependent = {x.untyped_storage()._cdata for x in inputs}

    def depends(self, x: Tensor) -> bool:
        return id(x) in self.numbers and x.untyped_storage()._cdata in self.dependent

    def named(self, nested: Any) -> Any:
        return mapped(nested, Tensor, lambda x: _Made(self.numbers[id(x)]) if id(x) in self.numbers else x)

    def __torch_dispatch__(self, operation: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        given = list(found_in((arguments, [*(options or {}).values()]), Tensor))
        is_dependent = any(map(self.depends, given))
        is_masked = torch.Tag.dynamic_output_shape in operation.tags and any(
            x.dtype == torch.bool and self.depends(x) for x in given[1:]
        )
        if is_dependent and (operations.reads_numbers(operation) or is_masked):
            raise _refusal("which steps it takes depends on the channels, as in a loop that runs until it converges")
        result = operation(*arguments, **options or {})
        if "generator" in (options or {}):
            # Seeded draws are the same in every call.
            operation, arguments, options = aten.clone.default, (result.clone(),), {}
        if results := [x for x in as_outputs(result) if isinstance(x, Tensor)]:
            count = None if isinstance(result, Tensor) else len(results)
            keeps_shape = bool(given) and given[0].shape == results[0].shape
            self.operations.append(
                _Call(operation, self.named(arguments), self.named(options or {}), count, keeps_shape)
            )
            self.numbers |= {id(x): len(self.tensors) + k for k, x in enumerate(results)}
            self.tensors += results
            self.dependent |= {x.untyped_storage()._cdata for x in results if is_dependent}
        return result


class _WithoutNumPy(TorchFunctionMode):
    def __init__(self, listing: _Listing) -> None:
        super().__init__()
        self.listing = listing

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        if getattr(function, "__name__", "") in ("numpy", "tolist", "__array__") and self.listing.depends(arguments[0]):
            raise _refusal("it hands numbers to NumPy or Python, as a compiled kernel or a cvxpylayer does")
        return function(*arguments, **options or {})


def _answer(model: Model, problem: Problem) -> dict[str, Tensor]:
    exact = problem.in_double()
    solution = model.prediction(exact)
    rounded = solution if problem.dtype == torch.float64 else exact._rounded(solution, problem.dtype)
    return rounded._asdict() | {"feasible": exact._violation(solution) <= FEASIBILITY_TOLERANCE}


def _batch(problem: Problem, size: int) -> Problem:
    rows = torch.arange(size, device=problem.device) % len(problem)
    return problem.map_fields(lambda _, x: x.detach()[rows].contiguous())


def _listed(model: Model, problem: Problem) -> tuple[list[Any], dict[str, Any]]:
    with (listing := _Listing(list(problem.field_tensors().values()))), _WithoutNumPy(listing):
        answer = _answer(model, problem)
    return listing.operations, listing.named(answer)


class _Joined:
    """The two lists as one program."""

    def __init__(self, fields: list[str], lists: list[tuple[list[Any], dict[str, Any]]]) -> None:
        self.code, self.constants = torch.fx.Graph(), dict[str, Tensor]()
        self.made = [self.code.placeholder(name) for name in fields]
        self.made = [self.code.call_function(aten.contiguous.default, (x,)) for x in self.made]
        self.batch = self.code.call_function(aten.sym_size.int, (self.made[0], 0))
        self.known: dict[Any, Any] = {}
        for first, second in self._pairs(*(x[0] for x in lists)):
            self._joined(first.operation, second.operation)
            arguments, options = self._joined(first[1:3], second[1:3])
            self._add(first, arguments, options, first.keeps_shape and second.keeps_shape)
        self.code.output(self.code.call_function(dict, (), self._joined(*(x[1] for x in lists))))
        self.program = torch.fx.GraphModule(self.constants, self.code)
        self.code.eliminate_dead_code()
        self.program.recompile()

    def _add(self, call: _Call, arguments: Any, options: Any, keeps_shape: bool) -> None:
        """Views that change nothing are left out, since each operation costs `torch.export` some milliseconds."""
        operation = call.operation
        if not any(isinstance(x, torch.dtype) for x in call.arguments):
            operation = operations.named(operation).exported_as or operation
        if keeps_shape and operations.named(operation).keeps_order:
            self.made.append(arguments[0])
            return
        if operation is aten.reshape.default and arguments[0].target is operation:
            arguments = arguments[0].args[0], arguments[1]
        node = self.code.call_function(operation, arguments, options)
        many = (self.code.call_function(operator.getitem, (node, k)) for k in range(call.results or 0))
        self.made += [node] if call.results is None else many

    def _pairs(self, first: Any, second: Any) -> Iterator[Any]:
        self._joined(str(len(first)), str(len(second)))
        return zip(first, second, strict=True)

    def _joined(self, first: Any, second: Any) -> Any:
        if isinstance(first, dict):
            return {name: self._joined(x, second[name]) for name, x in first.items()}
        if isinstance(first, list | tuple) and not isinstance(first, _Made):
            return (list if isinstance(first, list) else tuple)(self._joined(*x) for x in self._pairs(first, second))
        if type(first) is int and first != second:
            slope, rest = divmod(second - first, _BATCHES[1] - _BATCHES[0])
            if not rest and (key := (slope, first - slope * _BATCHES[0])) not in self.known:
                scaled = self.code.call_function(operator.mul, (self.batch, slope))
                self.known[key] = self.code.call_function(operator.add, (scaled, key[1]))
            if not rest:
                return self.known[key]
        if isinstance(first, Tensor) and isinstance(second, Tensor) and (first is second or first.equal(second)):
            if not first.numel():
                # Files of programs take all empty constants for one.
                return self.code.call_function(
                    aten.zeros.default, (list(first.shape),), {"dtype": first.dtype, "device": first.device}
                )
            if id(first) not in self.known:
                self.constants[name := f"constant_{len(self.constants)}"] = (
                    first.detach().resolve_conj().resolve_neg().clone(memory_format=torch.contiguous_format)
                )
                self.known[id(first)] = self.code.get_attr(name)
            return self.known[id(first)]
        if isinstance(first, Tensor) or (first != second and first == first):
            raise InputError("model: cannot be exported, because the steps that it takes depend on the batch size")
        return self.made[first.number] if isinstance(first, _Made) else first


def export(model: Model, problem: Problem) -> torch.export.ExportedProgram:
    """A program from the fields to the solution that needs only torch. Write it with `torch.export.save`.

    The program takes each field of `problem` by keyword, as a tensor with one batch axis of any length. The other
    lengths, the options and the precision are those of `problem`. It returns a dict with the solution's parts, and
    `feasible`. A model whose steps depend on the channels raises `InputError`, which names the line.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("ofdma-jamming").scenario().sample(2)
        >>> program = export(ts.models.JammingPredictor(layers=1), problem)
        >>> program.module()(**problem.field_tensors())["feasible"]
        tensor([True, True])
    """
    if not isinstance(model, Model):
        raise InputError(f"model: only a learned model can be exported, and {type(model).__name__} is none")
    model.check(problem)
    if not problem.batch_shape.numel():
        raise InputError("problem: give at least one instance")
    fixed = with_state(model, lambda x: _in_double(x.detach())).eval()
    problem = fixed.posed(problem).as_seen().flatten()
    with torch.no_grad():
        expected = [_answer(fixed, _batch(problem, size)) for size in _CHECKED_BATCHES]
        # The first listing also holds the analysis of any function that has so far run as a kernel.
        _listed(fixed, _batch(problem, _BATCHES[0]))
        joined = _Joined(list(problem.field_tensors()), [_listed(fixed, _batch(problem, x)) for x in _BATCHES]).program
        for size, answer in zip(_CHECKED_BATCHES, expected, strict=True):
            if not _agree(joined(**_batch(problem, size).field_tensors()), answer):
                raise InputError("model: cannot be exported, because its answer for an instance depends on the batch")
    fields, batch = _batch(problem, _BATCHES[0]).field_tensors(), torch.export.Dim("batch")
    return torch.export.export(joined, (), fields, dynamic_shapes={name: {0: batch} for name in fields})


def _in_double(x: Tensor) -> Tensor:
    return with_precision(x, torch.float64) if x.is_floating_point() or x.is_complex() else x


def _agree(first: dict[str, Tensor], second: dict[str, Tensor]) -> bool:
    pairs = ((first[name] * 1.0, x * 1.0) for name, x in second.items())
    return all(a.allclose(b, 1e-4, 1e-6 * float(b.abs().nan_to_num().max()), equal_nan=True) for a, b in pairs)
