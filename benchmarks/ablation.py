"""What each heuristic of the fast search gains: it is switched off, on every shipped and tested statement.

Exits with 1 if one gains nothing. Give names of heuristics to run only those, joined by + to switch them off together.
"""

import dataclasses
import math
import sys
import warnings
from pathlib import Path
from statistics import fmean, geometric_mean
from typing import NamedTuple

import torch
from timing import SEED, draw, row

import torchsec as ts
from torchsec.kernels.statement.tuning import TUNING
from torchsec.modelling import at_most
from torchsec.modelling.search import ProgramSearch

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import demanding
import statements

INSTANCES = 192
# On some statement a heuristic must gain this share of the value, or so many statuses, or this share of the steps.
LEAST_GAIN, LEAST_STATUSES, LEAST_STEPS = 5e-4, 5, 0.15
CONFIGS = (
    "wiretap wiretap-min-power af-relay df-relay jamming multicast ofdma-jamming cognitive-mimo ris-wiretap "
    "artificial-noise secure-downlink ris-downlink active-ris star-ris secure-sensing secrecy-efficiency "
    "downlink-min-power movable-antennas hybrid-downlink ofdm-wiretap precoded-wiretap broadcast broadcast-min-power "
    "interference"
)
SWITCHED_OFF = {
    "restarts": {"restarts": False},
    "mutants": {"mutates": False},
    "sparse restarts": {"off_thresholds": (-9.0, -9.0)},
    "reduced starts": {"reduced_starts": 0},
    "uneven slices": {"slice_spread": 0.0},
    "uneven variables": {"variable_spread": 0.0},
    "weak artificial noise": {"secondary_share": TUNING.start_share},
    "feasible starts": {"start_violation": math.inf, "floor_start_violation": math.inf},
    "stiff feasible starts": {"feasible_first_penalty": TUNING.first_penalty},
    "loose floors at the start": {"floor_start_violation": TUNING.start_violation},
    "high SNR first": {"high_snr_share": 0.0},
    "no positive part at first": {"unclipped_steps": 0.0, "unclipped_after_high_snr": -2.0},
    "revival": {"least_amplitude": 0.0},
    "growing penalties": {"penalty_growth": 1.0},
    "discounted floors": {"least_floor_weight": 1.0},
    "vanishing limits": {"least_vanishing_limit": TUNING.least_limit},
    "signed knee": {"signed_knee": TUNING.knee},
    "narrow norms": {"unit_weights": 2.0},
    "smoothed ranking": {"smoothed_share": 0.0},
    "distrusted multipliers": {"trusted_error": 1e9},
    "spare multipliers": {"spare_multiplier": 0.0},
    "both sides in the preconditioner": {"least_side": 0.0},
    "orthogonal streams": {"jacobi_sweeps": 0},
    "patience for selections": {"selection_patience": 0.0},
    "patience for new optima": {"patience_per_optimum": 0.0},
    "patience where multimodal": {"multimodal_patience": 1.0},
    "no generations if slow": {"slow_outer_steps": math.inf},
    "dropping hopeless candidates": {"gain_per_gradient": 1e30},
    "grids": {"grid_rounds": 0},
    "flips": {"flips": 0},
    "further attempts": {"attempts": 1},
    "sharp weak sides": {"most_weak_side_factor": 1.0},
    "giving up on violations": {"hopeless_violation": math.inf},
    "rescaling": {"rescaled_share": 0.0},
    "exact zeros": {"negligible_shares": (0.0,) * len(TUNING.negligible_shares)},
    "sharp kinks in a mean": {"sharpness_per_draw": 1e-3},
}


def nulling(form: str) -> ts.Problem:
    """A norm that ends at its kink."""

    class Nulling(statements.WorstCaseBeam):
        def constraints(self, x):
            leaked = (self.h_eve @ x.w).norm() / self.noise.sqrt()
            return super().constraints(x) | {"null": at_most(leaked if form == "norm" else (leaked + 0) ** 2, 0.0)}

    return Nulling.draw(INSTANCES)


def problems() -> dict[str, ts.Problem]:
    found = {name: draw(name, INSTANCES) for name in CONFIGS.split()}
    found = {name: x.replace(constellation="gaussian") if hasattr(x, "symbols") else x for name, x in found.items()}
    louder = {name: x for name, x in found.items() if getattr(x, "power", None) is not None and not x.minimise}
    found |= {f"{name} +20 dB": x.replace(power=100 * x.power) for name, x in louder.items()}
    found["discrete phases"] = found["ris-wiretap"].replace(phase_bits=1)
    found["floors on the rates"] = found["secrecy-efficiency"].replace(min_rate=0.5)
    found["unreachable floors"] = found["secrecy-efficiency"][:8].replace(min_rate=20.0)
    found["a ball of no radius"] = (beam := statements.WorstCaseBeam.draw(INSTANCES)).replace(
        h_eve=beam.h_eve[:, :1], radius=0.0
    )
    found["256 coordinates"] = ts.configs.load("ris-downlink").scenario().resized({"N": 200}).sample(12, seed=SEED)
    tested = (*statements.ALL, statements.SubcarriersInEpigraph, statements.BoxedEpigraph, demanding.Pinching)
    found |= {kind.__name__: kind.draw(INSTANCES) for kind in tested}
    found |= {f"{name} as a null": nulling(name) for name in ("norm", "squared norm")}
    estimated = ts.problems.ImperfectCSI(draw("secure-downlink", 8), {"h_eve": 0.1})
    return {name: x.in_double() for name, x in found.items()} | {"mean over draws": estimated}


class Outcome(NamedTuple):
    gain: torch.Tensor  # the values, signed so that more is better
    is_found: torch.Tensor
    converged: int
    exact: int  # the answers that are feasible to rounding
    steps: int


def solved(problem: ts.Problem, **changes) -> Outcome:
    ProgramSearch.tuning = dataclasses.replace(TUNING, **changes)
    is_stated = isinstance(problem, ts.modelling.Program)
    result = (
        ProgramSearch(sees_whole_batch=False, finishes=False).search(problem, None) if is_stated else ts.solve(problem)
    )
    is_found, is_exact = result.status <= ts.Status.STALLED, problem._violation(result.solution) < 1e-12
    steps = result.iterations + (0 if result.inner_iterations is None else result.inner_iterations)
    counts = (int(x.sum()) for x in (result.status == ts.Status.CONVERGED, is_exact, steps))
    return Outcome(result.value * (-1 if problem.minimise else 1), is_found, *counts)


def mean_change(new: Outcome, old: Outcome) -> float:
    """Relative to each instance's value, or to a tenth of the median where that is more."""
    sizes = old.gain.abs().clamp(min=0.1 * old.gain.abs().nanmedian() + 1e-12)
    return float(((new.gain - old.gain) / sizes).clamp(-1, 1).where(new.is_found & old.is_found, 0.0).mean())


def main() -> int:
    warnings.simplefilter("ignore")
    cases, idle = problems(), []
    usual = {name: solved(x) for name, x in cases.items()}
    row("switched off", "mean value", "worst statement", "found", "converged", "exact", "steps", "most steps")
    for heuristic in sys.argv[1:] or SWITCHED_OFF:
        changes = {field: x for name in heuristic.split("+") for field, x in SWITCHED_OFF[name].items()}
        pairs = {name: (solved(x, **changes), usual[name]) for name, x in cases.items()}
        gains = {name: mean_change(*x) for name, x in pairs.items()}
        work = {name: new.steps / old.steps for name, (new, old) in pairs.items()}
        counts = [
            (new.is_found.sum() - old.is_found.sum(), new.converged - old.converged, new.exact - old.exact)
            for new, old in pairs.values()
        ]
        (found, converged, exact), worst, slowest = (
            torch.tensor(counts).sum(0).tolist(),
            min(gains, key=gains.get),
            max(work, key=work.get),
        )
        row(
            heuristic,
            f"{fmean(gains.values()):+.3%}",
            f"{gains[worst]:+.2%} ({worst})",
            *(f"{x:+}" for x in (found, converged, exact)),
            f"{geometric_mean(work.values()):.2f}×",
            f"{work[slowest]:.2f}× ({slowest})",
        )
        keeps_statuses = found >= 0 and converged > -LEAST_STATUSES and exact > -INSTANCES
        if gains[worst] > -LEAST_GAIN and keeps_statuses and work[slowest] < 1 + LEAST_STEPS:
            idle.append(heuristic)
    print(f"{len(cases)} statements. Gains nothing: {', '.join(idle) or 'none'}")
    return bool(idle)


if __name__ == "__main__":
    sys.exit(main())
