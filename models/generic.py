"""Models that serve any problem: a plain network, a warm start, and the user's own module."""

from typing import Any

import torch
from torch import Tensor, nn

from torchsec.core.errors import InputError, check_count
from torchsec.core.linalg import from_real, safe_divide, safe_sqrt, to_real
from torchsec.core.method import Outcome
from torchsec.core.problem import Problem
from torchsec.core.registry import entry_for
from torchsec.core.solver import Solver
from torchsec.core.tree import spread, tree_map
from torchsec.models.base import Model
from torchsec.models.building import build, describe
from torchsec.models.layers import linear, soft_log
from torchsec.solvers.names import by_name


def _features(problem: Problem) -> Tensor:
    """Each channel at unit power with its level over the noise, and the other fields in logarithm."""
    given, parts = problem.field_tensors(), []
    noise = next((problem.mean_level(x) for x in given if problem.fields[x].kind == "noise"), 1.0)
    for name, tensor in given.items():
        field, flat = problem.fields[name], tensor.reshape(len(tensor), -1)
        if field.kind == "channel":
            level = problem.mean_level(name)
            flat = safe_divide(flat, (level if field.is_gain else safe_sqrt(level))[:, None])
            parts += [to_real(flat.to(torch.complex128)), soft_log(level / noise)[:, None]]
        elif field.kind == "noise":
            parts.append(soft_log(flat / spread(torch.as_tensor(noise), flat)))
        else:
            parts.append(soft_log(flat) if field.kind == "budget" else to_real(flat))
    return torch.cat(parts, 1)


class MLP(Model):
    """The plain baseline: a dense network from all the fields to the solution, which is then projected.

    It knows no symmetry, and serves only the sizes that it was trained on.

    Args:
        width: the number of hidden features.
        depth: the number of hidden layers.
        shape: what it reads and writes. Training fills this in from the problem.

    Example:
        >>> import torchsec as ts
        >>> problem, model = ts.configs.load("wiretap").scenario().sample(2), MLP(width=8)
        >>> model.adapt(problem)
        >>> ts.solve(problem, model).value.shape
        torch.Size([2])
    """

    def __init__(self, width: int = 128, depth: int = 3, shape: dict[str, Any] | None = None, **options: Any) -> None:
        super().__init__({"width": check_count("width", width, 1), "depth": check_count("depth", depth, 1)}, **options)
        self.network: nn.Module | None = None
        if shape is not None:
            self._build(shape)

    def _build(self, shape: dict[str, Any]) -> None:
        self.init_args["shape"], width = shape, self.init_args["width"]
        hidden = [layer for _ in range(self.init_args["depth"] - 1) for layer in (linear(width, width), nn.SiLU())]
        self.network = nn.Sequential(
            linear(shape["inputs"], width), nn.SiLU(), *hidden, linear(width, shape["outputs"])
        )

    @staticmethod
    def _shape_of(problem: Problem) -> dict[str, Any]:
        one = problem.flatten().stand_in()
        outputs = 2 * sum(one.shape_of(axes).numel() for axes in one.solution_axes.values())
        return {"sizes": dict(problem.sizes), "inputs": _features(one).shape[1], "outputs": outputs}

    def adapt(self, problem: Problem) -> None:
        if self.network is None:
            self._build(self._shape_of(problem))

    def check(self, problem: Problem) -> None:
        if self.network is None:
            raise InputError("model: this MLP has no shape yet; train it, or call adapt(problem)")
        if self._shape_of(problem) != self.init_args["shape"]:
            raise InputError(
                f"problem: this MLP serves only the sizes {self.init_args['shape']['sizes']} with the fields that it "
                f"was trained on, got {problem.sizes}; a structured model runs at any size"
            )
        super().check(problem)

    def is_plain_torch(self) -> bool:
        return True

    def run(self, problem: Problem, start: Any) -> Outcome:
        assert self.network is not None
        shapes = [problem.shape_of(axes) for axes in problem.solution_axes.values()]
        entries = from_real(self.network(_features(problem)), True).split([shape.numel() for shape in shapes], 1)
        raw = [part.reshape(len(part), *shape) for part, shape in zip(entries, shapes, strict=True)]
        return Outcome(problem._project(problem._from_unconstrained(problem.solution_type(*raw))))


class WarmStart(Model):
    """A model's answer as the start of a classical solver. With `backward="unroll"`, training goes through its steps.

    Args:
        model: a model, or its `class_path` and `init_args`.
        solver: the solver's name. By default, the problem's default.
        solver_options: its options, such as `{"steps": 2, "backend": "cvxpylayers"}`.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("wiretap").scenario().sample(2)
        >>> ts.solve(problem, WarmStart(ts.models.BeamPredictor(), "dca", {"steps": 2})).value.requires_grad
        True
    """

    def __init__(
        self, model: Any, solver: str | None = None, solver_options: dict[str, Any] | None = None, **options: Any
    ) -> None:
        model = as_model(model) if isinstance(model, nn.Module) else build(model, "model")
        super().__init__({"model": describe(model), "solver": solver, "solver_options": solver_options}, **options)
        self.model: Model = model

    def _classical(self, problem: Problem) -> Solver:
        entry = entry_for(problem)
        options = {"history": self.history} | (self.init_args["solver_options"] or {})
        try:
            return by_name(entry, entry.resolved(self.init_args["solver"]), options, entry.solvers)
        except TypeError as error:
            raise InputError(f"solver_options: {error}") from None

    def adapt(self, problem: Problem) -> None:
        self.model.adapt(problem)
        self.init_args["model"] = describe(self.model)

    def check(self, problem: Problem) -> None:
        self.model.check(problem)
        self._classical(problem).check(problem)
        if self.model.coverage is None:
            super().check(problem)

    def footprint(self, problem: Problem) -> int:
        return self.model.footprint(problem) + self._classical(problem).footprint(problem)

    def solve_chunk(self, chunk: Problem, start: Any) -> tuple[Tensor, Outcome]:
        guess = self.model.solve_chunk(chunk.in_double(), start)[1].solution
        return self._classical(chunk).solve_chunk(chunk, guess)


class Custom(Model):
    """Any module from a problem to a solution, as a model. What it returns is projected, so that it is feasible.

    The module sees problems in double precision, with one batch axis.

    Args:
        module: the module, or its `class_path` and `init_args`. Only the second form can be saved with arguments.

    Example:
        >>> import torchsec as ts
        >>> class Matched(nn.Module):
        ...     def forward(self, problem):
        ...         return 10 * problem.h_rd.conj()
        >>> round(ts.solve(ts.problems.DFRelay([1.0], [[0.0]], power=3.0), Custom(Matched())).value.item(), 3)
        2.0
    """

    def __init__(self, module: Any, **options: Any) -> None:
        given = isinstance(module, nn.Module)
        super().__init__({"module": describe(module) if given else module}, **options)
        module = module if given else build(module, "module", wrap=False)
        # `double()` would leave complex weights in single precision.
        self.module = module._apply(lambda x: x.cdouble() if x.is_complex() else x).double()

    def is_plain_torch(self) -> bool:
        return True

    def run(self, problem: Problem, start: Any) -> Outcome:
        answer = self.module(problem)
        solution = problem.with_solution(getattr(answer, "solution", answer), "the module's output")[1]
        solution = tree_map(lambda x: x.to(torch.complex128 if x.is_complex() else torch.float64), solution)
        return Outcome(problem.in_double(any(x.is_complex() for x in solution))._project(solution))


def as_model(module: nn.Module) -> Model:
    return module if isinstance(module, Model) else Custom(module)
