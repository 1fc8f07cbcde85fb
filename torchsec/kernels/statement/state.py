"""The named numbers of the search."""

from torchsec.kernels.numbers import Lanes
from torchsec.kernels.records import record_of, record_size
from torchsec.kernels.statement import tuning

# How a round makes new candidates from its parents.
RESTART, MUTATE, TURN_PHASES, SWAP = range(4)


class Mode:
    """What holds for all candidates."""

    move: int
    # Discrete phases are drawn to their levels with this penalty, and later stay on them.
    level_penalty: float
    is_on_levels: bool
    # The number of the selections' next move, and the sweep that it belongs to.
    next_move: int
    sweep: int
    ignores_objective: bool
    is_polishing: bool
    # Whether the tape holds the next point already.
    is_current: bool
    # The objective's size at the starts.
    typical: float
    # Whether starts are first made feasible, and whether that is since transmitting nothing would beat them.
    starts_feasible: bool
    zero_attracts: bool
    # On the kinks' curvature, for an objective that is a mean over draws.
    sharpness_factor: float
    # Whether the first starts have needed many outer steps.
    is_slow: bool
    restoring_steps: int
    grid_shift: float
    steps_left: int
    # Of the squared distance from the point at which the outer step began.
    proximal_weight: float


class Candidate:
    """What each keeps beside its point and its multipliers."""

    unit: Lanes
    outer_steps: Lanes
    sharpness: Lanes
    # Its first outer steps that ignore a positive part, and that take the SNR to be high.
    unclipped_steps: Lanes
    high_snr_steps: Lanes
    # The share of the objective that smoothing has changed.
    gap: Lanes
    # 1 for a first start that leaves one beam off.
    is_reduced: Lanes


MODE_SIZE, CANDIDATE_SIZE = record_size(Mode), record_size(Candidate)
as_mode, as_candidate, as_tuning = record_of(Mode), record_of(Candidate), record_of(tuning.Tuning)
