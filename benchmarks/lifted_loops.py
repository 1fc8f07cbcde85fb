"""What a researcher would write in CVXPY and in SCIP for a relaxation, and for a proof."""

import heapq
import itertools
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np


def _heard(outer: Any, covariance: Any) -> Any:
    return cp.real(cp.sum(cp.multiply(outer, covariance)))


def multicast(users: int, size: int, power: float) -> Callable[..., tuple[float, float]]:
    """Sidiropoulos, Davidson and Luo's relaxation with 200 Gaussian draws. It gives the rate and its bound."""
    x, least = cp.Variable((size, size), hermitian=True), cp.Variable()
    outers = [cp.Parameter((size, size), complex=True) for _ in range(users)]
    rules = [x >> 0, cp.real(cp.trace(x)) <= power, *(_heard(outer, x) >= least for outer in outers)]
    program, normal = (
        cp.Problem(cp.Maximize(least), rules),
        np.random.default_rng(0).normal(size=(size, 400)).view(complex),
    )

    def solved(h: np.ndarray, options: dict[str, Any]) -> tuple[float, float]:
        for outer, row in zip(outers, h, strict=True):
            outer.value = np.outer(row, row.conj())
        bound, (values, vectors) = program.solve(**options), np.linalg.eigh(x.value)
        beams = np.c_[vectors[:, -1], vectors * np.sqrt(values.clip(0)) @ normal]
        gains = (abs(h @ beams) ** 2).min(0) / (abs(beams) ** 2).sum(0)
        return np.log2(1 + power * gains.max()), np.log2(1 + bound)

    return solved


def least_power(users: int, size: int, sinr: float) -> Callable[..., tuple[float, float]]:
    """Bengtsson and Ottersten's relaxation, which is tight."""
    xs = [cp.Variable((size, size), hermitian=True) for _ in range(users)]
    outers = [cp.Parameter((size, size), complex=True) for _ in range(users)]
    rules = [_heard(outer, (1 + 1 / sinr) * x - sum(xs)) >= 1 for outer, x in zip(outers, xs, strict=True)]
    program = cp.Problem(cp.Minimize(cp.real(cp.trace(sum(xs)))), rules + [x >> 0 for x in xs])

    def solved(h: np.ndarray, options: dict[str, Any]) -> tuple[float, float]:
        for outer, row in zip(outers, h, strict=True):
            outer.value = np.outer(row, row.conj())
        bound = program.solve(**options)
        return sum(np.linalg.eigh(x.value)[0][-1] for x in xs), bound

    return solved


def phases(size: int) -> Callable[..., tuple[float, float]]:
    """Wu and Zhang's relaxation of ‖d + v·G‖², from the rows [G; d]."""
    x, form = cp.Variable((size + 1, size + 1), hermitian=True), cp.Parameter((size + 1, size + 1), complex=True)
    program = cp.Problem(cp.Maximize(_heard(form, x)), [x >> 0, cp.real(cp.diag(x)) == 1])
    normal = np.random.default_rng(0).normal(size=(size + 1, 400)).view(complex)

    def solved(paths: np.ndarray, options: dict[str, Any]) -> tuple[float, float]:
        form.value = paths @ paths.conj().T
        bound, (values, vectors) = program.solve(**options), np.linalg.eigh(x.value)
        drawn = np.exp(1j * np.angle(np.c_[vectors[:, -1], vectors * np.sqrt(values.clip(0)) @ normal]))
        return (abs(drawn.T @ paths) ** 2).sum(1).max(), bound

    return solved


def downlink_tree(h: np.ndarray, eves: np.ndarray, power: float, best: float) -> Callable[[float], int]:
    """The same search through CVXPY and Clarabel, from the best value. It gives the number of programs.

    It has a chord for each user's interference and each eavesdropper's total, whose intervals it first tightens by
    programs. It takes every secrecy rate to be positive, which spares it a branch for each user.
    """
    users, size = h.shape
    xs = [cp.Variable((size, size), hermitian=True) for _ in range(users + 1)]
    heard = [[power * _heard(np.outer(row, row.conj()), x) for x in xs] for row in np.r_[h, eves]]
    totals = [1 + sum(x) for x in heard]
    chorded = cp.hstack([totals[i] - heard[i][i] for i in range(users)] + totals[users:])
    low, high, slopes, offsets, cost = (cp.Parameter(len(heard)) for _ in range(5))
    chords, rates = cp.multiply(slopes, chorded) + offsets, cp.Variable(users)
    rules = [x >> 0 for x in xs] + [cp.real(cp.trace(sum(xs))) <= 1, chorded >= low, chorded <= high]
    for i, k in itertools.product(range(users), range(users, len(heard))):
        rules.append(rates[i] <= cp.log(totals[i]) - chords[i] - chords[k] + cp.log(totals[k] - heard[k][i]))
    floor = cp.Parameter()
    node, tightening = (
        cp.Problem(cp.Maximize(cp.sum(rates)), rules),
        cp.Problem(cp.Maximize(cost @ chorded), [*rules, cp.sum(rates) >= floor]),
    )

    def solved(program: cp.Problem, a: np.ndarray, b: np.ndarray) -> float:
        low.value, high.value, slopes.value = a, b, np.log(b / a) / (b - a + 1e-12)
        offsets.value = np.log(a) - slopes.value * a
        try:
            return program.solve("CLARABEL")
        except cp.SolverError:
            return program.solve("SCS")

    def search(gap: float) -> int:
        floor.value, count, before = best * np.log(2) * (1 + gap), 0, np.inf
        a, b = np.ones(len(heard)), 1 + power * (abs(np.r_[h, eves]) ** 2).sum(1)
        while (b - a < 0.9 * before).any():
            before = b - a
            for k, sign in itertools.product(range(len(a)), (1, -1)):
                cost.value, count = sign * np.eye(len(a))[k], count + 1
                if not np.isfinite(end := solved(tightening, a, b)):
                    return count
                (b if sign > 0 else a)[k] = np.clip(sign * end + sign * 1e-6 * abs(end), a[k], b[k])
        nodes = [(0.0, 0, a, b)]
        while nodes:
            *_, a, b = heapq.heappop(nodes)
            count += 1
            if (bound := solved(node, a, b)) > floor.value:
                k = (np.log(chorded.value.clip(1)) - chords.value).argmax()
                middle = np.where(np.arange(len(a)) == k, np.sqrt(a * b), np.nan)
                heapq.heappush(nodes, (-bound, 2 * count, a, np.fmin(b, middle)))
                heapq.heappush(nodes, (-bound, 2 * count + 1, np.fmax(a, middle), b))
        return count

    cost.value, floor.value = np.zeros(len(heard)), 0.0
    for program in (node, tightening):
        solved(program, np.ones(len(heard)), np.full(len(heard), 1e4))
    return search


def _scip(gap: float, seconds: float) -> Any:
    from pyscipopt import Model

    model = Model()
    model.hideOutput()
    model.setParams({"limits/gap": gap, "limits/time": seconds})
    return model


def scip_power_control(gains: np.ndarray, gap: float, seconds: float) -> Any:
    from pyscipopt import log, quicksum

    model = _scip(gap, seconds)
    powers, rates = [model.addVar(ub=1) for _ in gains], [model.addVar() for _ in gains]
    for i, row in enumerate(gains):
        total, rest = (model.addVar(lb=1, ub=1 + row.sum()) for _ in range(2))
        model.addCons(rest == 1 + quicksum(row[j] * powers[j] for j in range(len(row)) if j != i))
        model.addCons(total == rest + row[i] * powers[i])
        model.addCons(rates[i] <= log(total) - log(rest))
    model.setObjective(quicksum(rates), "maximize")
    return model


def scip_selection(h: np.ndarray, count: int, sinr: float, most: float, gap: float, seconds: float) -> Any:
    """The least power as second-order cones, with no antenna's power above `most`."""
    from pyscipopt import quicksum, sqrt

    (users, size), model = h.shape, _scip(gap, seconds)
    w = np.array([model.addVar(lb=-(most**0.5), ub=most**0.5) for _ in range(2 * users * size)]).reshape(
        users, 2 * size
    )
    selected, powers = [model.addVar(vtype="B") for _ in range(size)], [model.addVar() for _ in range(size)]
    model.addCons(quicksum(selected) == count)
    for n in range(size):
        model.addCons(quicksum(x * x for x in w[:, n::size].flat) <= powers[n] * selected[n])
        model.addCons(powers[n] <= most * selected[n])
    for i, row in enumerate(h):
        parts = np.array([[model.addVar(lb=None) for _ in range(2)] for _ in range(users)])
        for j, (k, line) in itertools.product(
            range(users), enumerate([np.r_[row.real, -row.imag], np.r_[row.imag, row.real]])
        ):
            model.addCons(parts[j, k] == quicksum(c * x for c, x in zip(line, w[j], strict=True)))
        model.addCons(parts[i, 1] == 0)
        model.addCons(sqrt(1 + quicksum(x * x for x in np.delete(parts, i, 0).flat)) <= parts[i, 0] / sinr**0.5)
    model.setObjective(quicksum(powers))
    return model
