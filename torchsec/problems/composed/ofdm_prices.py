"""The optimum over subcarriers, and its proof: each one's capacity is concave in its power, so all share one price."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor

from torchsec.core.deadline import check_deadline
from torchsec.core.linalg import gram, safe_divide, trace
from torchsec.core.method import Method, Outcome
from torchsec.core.result import ConstraintReport, History
from torchsec.core.spectral import eigenvalues
from torchsec.core.status import Status
from torchsec.core.tree import needs_gradient, rows_of, tree_map
from torchsec.modelling.compiling import Optimum
from torchsec.modelling.formulation import Formulation
from torchsec.modelling.gradient import with_gradients
from torchsec.modelling.statement import trace as statement_of
from torchsec.problems.wiretap.certificate import certify_covariance
from torchsec.problems.wiretap.model import MimoWiretap
from torchsec.problems.wiretap.newton import Newton


def _best_responses(bob: Tensor, eve: Tensor, powers: Tensor, first_prices: Tensor) -> tuple[Tensor, ...]:
    """Each subcarrier's best covariance, and in nats its rate and a line intercept + price·power above its capacity."""
    covariance, rates = bob.new_zeros(powers.numel(), bob.shape[-1], bob.shape[-1]), torch.zeros_like(powers.flatten())
    intercepts, prices = torch.zeros_like(rates), first_prices.flatten().clone()
    if len(on := rows_of(powers.flatten() > 0)):
        own = MimoWiretap(bob.flatten(0, 1)[on], eve.flatten(0, 1)[on], powers.flatten()[on])
        covariance[on] = Newton(tol=1e-10).solve_plainly(own).solution.covariance
        link = own.link()
        point = link.from_physical(covariance[on])
        rates[on], (bound, slope) = link.rate(point), certify_covariance(link, point)
        intercepts[on], prices[on] = bound - slope, slope / powers.flatten()[on]
    return tuple(x.unflatten(0, powers.shape) for x in (covariance, rates, intercepts, prices))


def _shared(floors: Tensor, slopes: Tensor) -> Tensor:
    """The powers, adding up to 1, at which floor + slope·power is one level wherever the power is positive."""
    ordered, order = floors.sort(1)
    widths = (1 / slopes).gather(1, order)
    level = ((1 + (ordered * widths).cumsum(1)) / widths.cumsum(1)).amin(1, keepdim=True)
    powers = ((level - floors) / slopes).relu().nan_to_num(0.0, 0.0)
    return safe_divide(powers, powers.sum(1, keepdim=True))


class PriceSearch(Method):
    """The secant method on each subcarrier's reciprocal price, which is nearly linear. `tol` is a gap in bits."""

    steps: int | None = None
    tol = 5e-7
    max_steps = 60
    backward, backward_steps = "implicit", 5
    calls_autograd = True

    def footprint(self, problem: Any) -> int:
        sizes = problem.sizes
        return 1024 * sizes["F"] * max(sizes["Nb"], sizes["Ne"], sizes["Nt"]) ** 2

    @torch.no_grad()
    def _search(self, problem: Any, visited: list[History] | None) -> tuple[Tensor, ...]:
        gain, bits = (problem.power / problem.noise).sqrt()[:, None, None, None], 1 / (math.log(2) * problem.sizes["F"])
        bob, eve = (h * gain for h in (problem.h_bob, problem.h_eve))
        first_prices = eigenvalues((gram(bob) - gram(eve)).flatten(0, 1))[:, -1].view(bob.shape[:2]).relu()
        is_sound = first_prices.isfinite().all(1)
        first_prices = first_prices.where(is_sound[:, None], 0.0)
        powers, levels, slopes = torch.zeros_like(first_prices), 1 / first_prices, torch.ones_like(first_prices)
        covariance = bob.new_zeros(*bob.shape[:2], bob.shape[3], bob.shape[3])
        value, bound, price = torch.zeros_like(gain.flatten()), bits * first_prices.amax(1), first_prices.amax(1)
        rows, steps = rows_of(price > 0), torch.zeros_like(is_sound, dtype=torch.int64)
        power = problem.power[:, None, None, None]
        for step in itertools.count():
            check_deadline()
            if visited is not None:
                visited.append(History(problem.solution_type(covariance * power), value.clone(), bound - value))
            if not len(rows) or step == (self.max_steps if self.steps is None else self.steps):
                break
            tried = _shared((levels - slopes * powers)[rows].clamp(max=1e300), slopes[rows])
            covariance[rows], rates, intercepts, prices = _best_responses(
                bob[rows], eve[rows], tried, first_prices[rows]
            )
            secants, is_moved = (
                (1 / prices - levels[rows]) / (tried - powers[rows]),
                (tried - powers[rows]).abs() > 1e-7 * tried,
            )
            slopes[rows] = secants.where(is_moved & (secants > 0) & secants.isfinite(), slopes[rows])
            powers[rows], levels[rows], price[rows], steps[rows] = tried, 1 / prices, prices.amax(1), steps[rows] + 1
            value[rows], bound[rows] = bits * rates.sum(1), bound[rows].fmin(bits * (intercepts.sum(1) + price[rows]))
            rows = rows[bound[rows] - value[rows] > self.tol * value[rows].clamp(1e-3, 1) / 10]
        value = value.where(is_sound, torch.nan)
        return covariance * power, value, bound, bits * safe_divide(price, problem.power), steps

    def run(self, problem: Any, start: Any) -> Outcome:
        visited: list[History] | None = [] if self.history else None
        covariance, value, bound, price, steps = self._search(problem.map_fields(lambda _, x: x.detach()), visited)
        history = tree_map(lambda *x: torch.stack(x, 1), *visited) if visited else None
        solution, traced = problem.solution_type(covariance), statement_of(problem)
        status = torch.where(bound - value <= self.tol, Status.CONVERGED, Status.MAX_STEPS)
        sides = trace(covariance).sum(1, keepdim=True), problem.power.detach()[:, None], price[:, None]
        if needs_gradient(tuple(problem.field_tensors().values())):
            formulation = Formulation.of(traced.statement, problem, {"covariance": problem.sizes["Nt"]})
            with torch.no_grad():
                point = formulation.encode(problem, {"covariance": covariance.nan_to_num(0.0, 0.0, 0.0)})
            optimum = Optimum(point, value, *sides, point[:, :0], sides[1].sqrt(), status, steps, steps)
            value, solution = with_gradients(formulation, traced, problem, optimum, solution)
        report = ConstraintReport(traced.statement.layout, *sides)
        return Outcome(solution, status, steps, bound, history, value=value, constraints=report)
