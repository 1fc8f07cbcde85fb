"""Any statement for SLSQP and IPOPT, through CasADi. Both get exact derivatives, and an epigraph for each kink."""

import time
from types import SimpleNamespace

import casadi as ca
import numpy as np
import scipy.optimize
import torch

import torchsec as ts
from torchsec.kernels.sparse import sweeps
from torchsec.kernels.sparse.functions import FUNCTIONS
from torchsec.modelling.formulation import Formulation, full_ranks
from torchsec.modelling.scaled_program import Charts
from torchsec.modelling.smooth_form import SmoothForm
from torchsec.modelling.statement import trace
from torchsec.modelling.torch_search import calibrated

SYMBOLIC = SimpleNamespace(**vars(ca) | {"where": ca.if_else, "logaddexp": lambda a, b: ca.log(ca.exp(a) + ca.exp(b))})
# SLSQP's steps are dense, so it is stopped after so many seconds.
PATIENCE = 10.0


class Peers:
    """Of one instance. A point holds the variables' charts, and then those of the epigraphs."""

    def __init__(self, one: ts.Problem) -> None:
        self.problem = problem = one.flatten().in_double()
        self.formulation = Formulation.of((traced := trace(problem)).statement, problem, full_ranks(problem))
        self.form = form = SmoothForm.of(self.formulation, problem)
        self.data, self.values = calibrated(self.formulation, traced, problem), np.zeros(form.size)
        self.values[form.constants.slots] = form.constants.of(traced, problem)[0]
        self.own, self.low, self.high = (
            form.variables[: sum(self.formulation.widths)],
            *np.full((2, form.size), [[-np.inf], [np.inf]]),
        )
        is_used = np.ones(form.size, bool)
        for kinks in form.epigraphs:
            # Where the epigraph is not known to be exact, the kink stays as it is.
            is_used[kinks.rows[kinks.slots != kinks.outputs]], self.low[kinks.slots] = (
                False,
                0 if kinks.is_norm else -np.inf,
            )
        nodes, z = list(map(float, self.values)), ca.SX.sym("z", len(form.variables))
        for k, slot in enumerate(form.variables):
            nodes[slot] = z[k]
        for node in np.flatnonzero(~form.terms.is_free):
            nodes[form.terms.slots[node]] = sum(self.term(nodes, t) for t in range(*form.terms.starts[node : node + 2]))
        rows = ca.vertcat(ca.SX(0, 1), *(nodes[k] for k in form.rows[is_used[form.rows]]))
        self.program = {"x": z, "f": nodes[form.loss], "g": rows}
        parts = nodes[form.loss], ca.gradient(nodes[form.loss], z), -rows, -ca.jacobian(rows, z)
        self.functions = [ca.Function("part", [z], [x]) for x in parts]
        options = {
            "print_time": False,
            "show_eval_warnings": False,
            "ipopt": {"print_level": 0, "sb": "yes", "max_wall_time": PATIENCE},
        }
        self.solver = ca.nlpsol("peer", "ipopt", self.program, options)

    def term(self, nodes: list, t: int):
        terms = self.form.terms
        function, arguments = FUNCTIONS[terms.functions[t]].value, [ca.SX(nodes[k]) for k in terms.arguments[t]]
        return float(terms.coefficients[t]) * function(SYMBOLIC, *arguments[: function.__code__.co_argcount - 1])

    def point(self, coordinates: torch.Tensor) -> np.ndarray:
        charts = Charts.of(self.formulation, self.problem, coordinates, self.data.sizes)
        self.values[self.own], self.low[self.own], self.high[self.own] = charts.points[0], charts.low[0], charts.high[0]
        sweeps.evaluate(self.form.terms, self.values, np.zeros(self.form.size))
        return self.values[self.form.variables]

    def random_starts(self, count: int, seed: int) -> list[np.ndarray]:
        """At the sizes that our own search finds for the variables."""
        return [self.point(self.data.coordinates(y)) for y in self.data.draws(count, seed)]

    def value(self, z: np.ndarray) -> float:
        """NaN where it is not feasible."""
        pieces = self.formulation.pieces(self.problem, torch.from_numpy(np.nan_to_num(z[None, : len(self.own)])))
        solution = tuple(x.project(x.from_factor(x.factor(piece))) for _, x, piece in pieces)
        return self.problem.value(solution).item() if self.problem.violation(solution) <= 1e-5 else np.nan

    def ipopt(self, start: np.ndarray) -> np.ndarray:
        ends = {"lbx": self.low[self.form.variables], "ubx": self.high[self.form.variables]}
        return np.array(self.solver(x0=start, ubg=0, **ends)["x"]).ravel()

    def slsqp(self, start: np.ndarray, reach: float = np.inf) -> np.ndarray:
        """Within `reach` times the start's largest entry."""
        (loss, gradient, room), began = (
            [lambda z, f=f: f(z).full().ravel() for f in self.functions[:3]],
            time.perf_counter(),
        )

        def stop(intermediate_result) -> None:
            if time.perf_counter() - began > PATIENCE:
                raise StopIteration

        radius = reach * (np.abs(start).max() or 1.0)
        bounds = np.c_[
            np.maximum(self.low[self.form.variables], start - radius),
            np.minimum(self.high[self.form.variables], start + radius),
        ]
        constraints = [{"type": "ineq", "fun": room, "jac": lambda z: self.functions[3](z).full()}] * bool(
            len(room(start))
        )
        options = {"maxiter": 1000, "ftol": 1e-10}
        return scipy.optimize.minimize(
            lambda z: loss(z)[0],
            start,
            jac=gradient,
            method="SLSQP",
            bounds=bounds,
            constraints=constraints,
            options=options,
            callback=stop,
        ).x
