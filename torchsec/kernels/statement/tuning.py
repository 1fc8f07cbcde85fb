"""Every tuned number of the search over a statement. `benchmarks/ablation.py` measures what each heuristic gains."""

from dataclasses import astuple, dataclass, replace
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class Tuning:
    """The loss, the constraints and the variables are all scaled to size 1. The kernel takes this as data."""

    # Scales.

    # A variable's size is sought within so many decades of 1. A constraint responds to it if their balance
    # (used − limit) / (|used| + |limit|) moves by the second number.
    decades: float = 21.0
    least_response: float = 1e-3
    # Where no constraint responds, the size is the least at which the objective is within this share of its best.
    size_plateau: float = 1e-3
    # The loss is asinh(objective / unit). Its unit follows the objective, but stays above the first share of that at
    # the starts, and above the second share of the last unit.
    least_unit: float = 1e-6
    unit_decay: float = 0.3
    # For g ≥ b > 0, the search uses asinh(g / κb). The second κ serves where g can be negative.
    knee: float = 1e-6
    signed_knee: float = 0.3
    # A limit that depends on variables counts as at least this share of its size at the starts. One that can vanish, as
    # a rate does with its power, gets the second share, since its constraint would grow ever steeper near zero.
    least_limit: float = 1e-9
    least_vanishing_limit: float = 0.05
    # With a limit of zero the tolerance is absolute, so in the end a violation is divided by no more than this.
    largest_final_scale: float = 10.0

    # Random starts.

    # A variable starts at this share of its size at most. One covariance beside others, such as artificial noise,
    # starts at about the second.
    start_share: float = 0.9
    secondary_share: float = 0.5
    # The deviations of the logarithms of a slice's size, such as one user's beam, and of a variable's.
    slice_spread: float = 0.4
    variable_spread: float = 0.7
    # What is left of a slice that is switched off. At a high SNR, more would grow back at once.
    off_amplitude: float = 1e-5
    # A restart switches off the slices whose normal draws lie below a threshold, which is uniform in this range.
    off_thresholds: tuple[float, float] = (-1.8, 0.2)
    # So many of the first starts leave one beam off. Starts that serve all users can agree on a poor optimum.
    reduced_starts: int = 2
    # A given start gets this share of a random point, so that a zero, or too low a rank, can grow.
    start_noise: float = 1e-4
    # Starts are first made feasible if all exceed a budget by this much, or if transmitting nothing beats them.
    far_from_feasible: float = 5.0
    # They may then keep this violation. Beams that are only kept from zero would grow too strong, and keep the second.
    start_violation: float = 0.3
    floor_start_violation: float = 0.8
    start_restoring_steps: int = 8
    # Unlike a floor's logarithm, a matrix inequality has no barrier at zero. Its starts get this violation, so many
    # steps and this penalty instead.
    matrix_starts: tuple[float, int, float] = (0.01, 20, 30.0)

    # Continuation in the first outer steps.

    # This share of the candidates first takes the SNR to be high, and half of those do so twice. ln(1 + x) becomes
    # ln(offset + x), with the first offset where it is wanted. No user is given up, and beams end near zero forcing.
    high_snr_share: float = 0.6
    wanted_offset: float = 1e-3
    unwanted_offset: float = 100.0
    # A positive part that is maximised is flat below zero. So it is ignored for so many outer steps, and for so many
    # after those at a high SNR.
    unclipped_steps: float = 2.0
    unclipped_after_high_snr: float = 1.0
    # No coordinate begins an outer step nearer than this to where its gradient vanishes, so that it can come back.
    least_amplitude: float = 1e-3

    # The method of multipliers.

    # A larger penalty bends the valleys more, and a start gets less far. Feasible starts get the second.
    first_penalty: float = 1.0
    feasible_first_penalty: float = 3.0
    # A kink's curvature at first.
    first_sharpness: float = 2.0
    # Each grows while its error is above a bound, which starts at these values and halves in so many outer steps.
    first_violation: float = 0.2
    first_gap: float = 0.03
    halvings: float = 6.0
    penalty_growth: float = 3.0
    most_penalty: float = 100.0
    most_sharpness: float = 300.0
    # A floor with a small multiplier, such as a near user's, gets a weight √(gain·λ / largest λ) in the penalty. That
    # stays above the second number, and changes by factors within the third in one outer step.
    floor_weight_gain: float = 3.0
    least_floor_weight: float = 0.01
    floor_weight_changes: tuple[float, float] = (0.3, 2.0)
    # The weight rises where the violation passes this share of it.
    floor_weight_violation: float = 0.3
    # In a mean over draws each kink has little slope, so its curvature grows by this factor for each draw.
    sharpness_per_draw: float = 4.0
    # A norm whose weights have this squared length is away from its kink, and is smoothed over its own value at most.
    unit_weights: float = 0.999
    # Candidates are ranked by their objective, with this share of its smoothed value. Multipliers price a violation
    # only while their error is below the second number.
    smoothed_share: float = 0.2
    trusted_error: float = 0.05

    # The inner steps.

    # A step moves no variable by more than this share of its size, or by twice that while only feasibility is sought.
    longest_step: float = 0.6
    # The curvature that the preconditioner adds in all directions.
    damping: float = 0.1
    # In it, each constraint counts with this much beyond its multiplier, and each side of an extremum with the second
    # share at least. A step may make either matter.
    spare_multiplier: float = 0.3
    least_side: float = 0.3
    # The steps in each outer step. Early ones are short, since the curvature changes fast while nulls form.
    first_steps: tuple[int, ...] = (6, 7, 12, 22)
    later_steps: tuple[int, ...] = (20, 20, 25, 30, 30)
    # Restarts get longer to reach zero forcing, which is slow on ill-conditioned channels.
    restart_steps: tuple[int, ...] = (14, 20, 12, 14)
    mutant_steps: tuple[int, ...] = (9, 10, 14, 14)

    # Generations, which take turns at restarts and at mutants of the best.

    restarts: bool = True
    mutates: bool = True
    # A tape that reads more slots than the first number gets fewer, in proportion. Where a phase turns with a position,
    # new optima never run out. That search has generations of twice the size, and fewer of the later steps.
    short_tape: int = 2000
    most_generations: int = 60
    least_generations: int = 4
    oscillating_generations: int = 20
    oscillating_later_steps: int = 2
    # A slice counts as off below this share of the mean power. A factor's columns are first made orthogonal, by so
    # many sweeps of Jacobi's rotations.
    off_power: float = 3e-3
    jacobi_sweeps: int = 2
    # A mutant draws one slice afresh, and switches another off. One that is on has this weight in the first choice.
    # The other shares do not draw, and do not switch off.
    on_weight: float = 0.2
    draws_none: float = 0.1
    drops_none: float = 0.2

    # Grids for rugged variables, after the generations.

    # A grid has so many points for each turn of the fastest phase, up to the last number. Random starts do as
    # well as a grid with no more than the second.
    points_per_turn: float = 4.0
    least_grid_points: float = 64.0
    most_grid_points: float = 1024.0
    # The rounds end early after the second number without a gain.
    grid_rounds: int = 12
    idle_grid_rounds: int = 2
    # Each round moves a copy of the best for each of these factors on its beams, and then takes these steps.
    back_offs: tuple[float, ...] = (0.01, 0.03, 0.1)
    grid_steps: tuple[int, ...] = (10, 10, 10)

    # When to stop. As shares of the best value: two values are one optimum; a start is wholly apart from the best; and
    # another optimum is near enough to suggest better ones.
    same_optimum: float = 3e-3
    apart: float = 0.04
    near: float = 0.2
    # The first starts agree while no more than so many are apart, and have ended while no more than so many move.
    outlying_starts: float = 1.3
    moving_starts: float = 2.0
    # A start has ended once its preconditioned gradient is this small.
    ended_gradient: float = 0.01
    # The search ends after so many generations without a gain, where all starts disagree, or where the best leaves a
    # slice off. Each new optimum adds the third number.
    patience: float = 3.0
    selection_patience: float = 2.0
    patience_per_optimum: float = 2.0
    # Oscillating phases, and streams that can be aligned, multiply the patience by this. For each unit of such a factor
    # past the second number, two generations run whatever the first starts did.
    multimodal_patience: float = 2.0
    insistent_patience: float = 2.0
    # Where the first starts have needed so many outer steps, only an insistent search runs generations.
    slow_outer_steps: float = 7.0
    # A candidate may still gain these multiples of its squared gradient and of its multipliers' error.
    gain_per_gradient: float = 15.0
    gain_per_error: float = 0.1

    # Discrete phases: the steps while a penalty draws them to their levels, on those, and after each of so many flips.

    level_steps: tuple[int, int, int] = (12, 20, 15)
    flips: int = 16
    # The mean number of phases that a mutant turns is uniform in twice this range.
    turned_phases: tuple[float, float] = (0.5, 2.0)

    # Selections. While they are relaxed, this is the curvature of the loss in the miss of a count.
    count_penalty: float = 3.0
    # Their moves end after so many sweeps without a gain, each of which tries up to so many. The second pair serves
    # where no variable is continuous, so that a move costs one evaluation.
    idle_sweeps: tuple[int, int] = (8, 32)
    sweep_moves: tuple[int, int] = (128, 4096)
    most_sweeps: int = 24
    # The outer steps after a move. Those after the first run while some move may still gain.
    swap_steps: tuple[int, ...] = (8, 10, 12)
    # A choice that misses a constraint which it alone decides ranks so many times its value lower.
    discrete_miss: float = 100.0

    # Polishing the best candidate.

    # The next best is tried where one ends infeasible, stalls, or loses this share of what it seemed to reach.
    attempts: int = 3
    drifted: float = 0.1
    # With a path and more coordinates than the second number, the second-order method takes over after so many steps.
    # Otherwise the kernel uses all its steps, which together cost less than that method.
    path_steps: int = 30
    long_path: int = 128
    # A dense Hessian is formed at once up to the first number of coordinates, and never past the second. It serves for
    # so many steps for each coordinate.
    always_dense: int = 128
    most_dense: int = 640
    hessian_age: float = 0.2
    hessian_damping: tuple[float, float] = (1e-5, 1.0)
    longest_final_step: float = 0.5
    # The multipliers are updated once the gradient is this share of their error, or after so many steps.
    inner_tolerance: float = 0.04
    most_inner_steps: int = 200
    # The errors that are assumed at first: of the gradient, and of the multipliers.
    first_errors: tuple[float, float] = (0.1, 0.03)
    # Newton's steps bear larger penalties. One grows where its error has not fallen to the last share.
    final_penalty: float = 3.0
    final_sharpness: float = 30.0
    final_growth: float = 8.0
    most_final_penalty: float = 1e5
    slow_decrease: float = 0.25
    # A kink's error comes first, unless it is below this share of the constraints'.
    gap_priority: float = 0.3
    # An extremum whose lesser weight is w is sharper by 1 / (gain·w), up to the second factor.
    weak_side_gain: float = 20.0
    most_weak_side_factor: float = 1e3
    # The proximal term is this many times the negative curvature that it must outweigh.
    proximal_factor: float = 16.0
    # It has stalled after so many outer steps without a gain, or with this violation at the largest penalty.
    idle_outer_steps: int = 5
    hopeless_violation: float = 0.01

    # Restoring feasibility.

    # A violation up to this is removed by rescaling, if that leaves no more than the second share of it.
    small_violation: float = 1e-3
    rescaled_share: float = 0.01
    # Where a larger one is left, coordinates below each of these shares of their variable's size are tried as zero.
    negligible_shares: tuple[float, ...] = (1e-9, 1e-7, 1e-5, 1e-4, 1e-3)
    # Otherwise the constraints alone are solved, in so many steps, to this share of the tolerance.
    restoring_outer_steps: int = 8
    restoring_steps: int = 40
    restoring_tolerance: float = 0.03
    # A point is no longer the optimum if that costs this share of its value, and this many tolerances.
    repair_cost: float = 1e-5
    repair_tolerances: float = 100.0

    @cached_property
    def for_matrix_inequalities(self) -> "Tuning":
        violation, steps, penalty = self.matrix_starts
        return replace(
            self,
            start_violation=violation,
            floor_start_violation=violation,
            start_restoring_steps=steps,
            feasible_first_penalty=penalty,
        )

    @cached_property
    def array(self) -> np.ndarray:
        return np.hstack(astuple(self), dtype=float)[None]


TUNING = Tuning()
