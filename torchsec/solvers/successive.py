"""The other iterative methods of the papers: GQMP, best-response SCA, the minimax barrier and WMMSE."""

from functools import partial
from typing import Any

from torchsec.algorithms.gqmp import gradient, successive
from torchsec.algorithms.gqmp.problem import MatrixProblem
from torchsec.algorithms.sca import solvers as sca
from torchsec.convex.layer import BACKENDS
from torchsec.core.errors import InputError, check_number
from torchsec.core.method import Method
from torchsec.core.problem import Problem
from torchsec.modelling import Program
from torchsec.modelling.gradient_ascent import GradientAscent
from torchsec.problems import Broadcast, Interference, MimoWiretap, WiretapMinPower
from torchsec.problems.precoding import wmmse
from torchsec.problems.wiretap import barrier, min_power
from torchsec.solvers.base import Iterative, at_least_one, flag, one_of, option, positive, with_options
from torchsec.solvers.dc import BACKEND
from torchsec.solvers.published import Citable

_PROXIMAL = "the weight of ½‖step‖² in each subproblem, which makes its solution unique."


def _share(name: str, value: Any) -> float:
    if positive(name, value) > 1:
        raise InputError(f"{name}: must be at most 1, got {value}")
    return float(value)


def _rising_pair(name: str, pair: Any) -> tuple[float, ...]:
    if not isinstance(pair, tuple | list) or len(pair) != 2 or _share(name, pair[0]) > _share(name, pair[1]):
        raise InputError(f"{name}: expected (β1, β2) with β1 ≤ β2, got {pair!r}")
    return tuple(pair)


@with_options
class Barrier(Citable):
    """The minimax barrier method of Loyka and Charalambous. `tol` is the proven gap.

        max over R, min over K of  ln det(K + H R Hᴴ) − ln det K − ln det(I + He R Heᴴ),  with barriers at weight 1/t

    A step is one Newton step, or for the least power, one whole run of the method.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("wiretap").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.Barrier(steps=2))
    """

    serves = {MimoWiretap: barrier.Barrier, WiretapMinPower: min_power.BarrierMinPower}

    t: float = option("the first barrier parameter.", positive, default=barrier.Barrier.t)
    mu: float = option(
        "the factor by which t grows at each centre.", partial(check_number, above=1), default=barrier.Barrier.mu
    )
    alpha: float = option(
        "the share of the residual's linear decrease that the line search asks for.",
        partial(check_number, above=0, below=0.5),
        default=barrier.Barrier.alpha,
    )
    beta: float = option(
        "the factor by which the line search shortens a step.",
        partial(check_number, above=0, below=1),
        default=barrier.Barrier.beta,
    )
    degraded_form: bool = option("leave out the noise covariance for instances with Wb ⪰ We.", flag, default=True)


@with_options
class GQMP(Citable):
    """Maximise a concave lower bound again and again (Jin, Zheng, Chen and Xiao). `tol` is on the value's change.

        X⁺ = argmax of  minorant(X; X_now) − proximal/2·‖X − X_now‖²

    From an infeasible point, the steps first raise the worst constraint. Where the value is a sum of positive parts,
    each step serves the groups that are positive, or the best one if none is.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("secure-multicast").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.GQMP(steps=2))
    """

    serves = {MatrixProblem: successive.GQMP}

    backend: str = option(BACKEND + " The layer needs a conic form.", one_of(*BACKENDS), default="native")
    proximal: float = option(_PROXIMAL, positive, default=successive.GQMP.proximal)


@with_options
class GQMPSubsets(GQMP):
    """For a sum of positive parts: run `GQMP` once for each set of served groups, and keep the best.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("jin-example-5").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.GQMPSubsets(steps=2))
    """

    serves = {MatrixProblem: successive.GQMPSubsets}


@with_options
class Gradient(Citable):
    """Steepest ascent along the edge of the budgets, with Armijo's line search. `tol` is on the gradient's square.

        X⁺ = scale_to_budget(X + α·∇f(X))

    On any other statement each step is projected onto the feasible set, and is Riemannian on phases and unitary
    matrices. `tol` is then on its length.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("secure-multicast").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.Gradient(steps=2))
    """

    serves = {MatrixProblem: gradient.Gradient, Program: GradientAscent}

    @classmethod
    def serving(cls, kind: type[Problem]) -> type[Method] | None:
        """A precoding problem is both, and keeps its paper's method."""
        return gradient.Gradient if MatrixProblem in kind.solvable_as() else super().serving(kind)


@with_options
class WMMSE(Iterative):
    """Alternate between MMSE receivers and precoders, for Gaussian input. `tol` is on the value's change.

        P_i = (Σ_j H_jᴴ U_j W_j U_jᴴ H_j + μ·I)⁻¹ H_iᴴ U_i W_i,  for MMSE receivers U and weights W = MSE⁻¹

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("broadcast").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.WMMSE(steps=2))
    """

    serves = {Broadcast: wmmse.WMMSE, Interference: wmmse.WMMSE}


@with_options
class _SCA(Citable):
    """Move part of the way to the users' best response, again and again."""

    proximal: float = option(_PROXIMAL, positive, default=sca.SCA.proximal)
    rule: str = option(
        "the step length γ is `constant`, or diminishes by the paper's `rule1` (12) or `rule2` (13).",
        one_of("constant", "rule1", "rule2"),
        default=sca.SCA.rule,
    )
    step_size: float = option("the first γ.", _share, default=sca.SCA.step_size)
    epsilon: float = option("ε of rule 1.", _share, default=sca.SCA.epsilon)
    betas: tuple[float, float] = option("β1 and β2 of rule 2.", _rising_pair, default=sca.SCA.betas)
    inexact: bool = option("solve the subproblems roughly at first, and more exactly later.", flag, default=False)
    max_inner: int = option(
        "the most rounds spent on one subproblem. The iterates are feasible however few they are.",
        at_least_one,
        default=sca.SCA.max_inner,
    )


@with_options
class DualSCA(_SCA):
    """Best-response SCA whose users answer to common prices. `tol` is on the distance to the best response.

        x⁺ = x + γ·(best response at the prices λ − x)

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("ofdma-jamming").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.DualSCA(steps=2))
    """

    serves = {sca.MultiuserProblem: sca.DualSCA}


@with_options
class PrimalSCA(_SCA):
    """Best-response SCA whose users each get a share of the limits, so that even the inner iterates are feasible.

        x⁺ = x + γ·(best response within the shares − x)

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("ofdma-jamming").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.PrimalSCA(steps=2))
    """

    serves = {sca.MultiuserProblem: sca.PrimalSCA}


@with_options
class CentralisedSCA(_SCA):
    """Best-response SCA that solves each subproblem for all users at once.

        x⁺ = x + γ·(joint best response − x)

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("ofdma-jamming").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.CentralisedSCA(steps=2))
    """

    serves = {sca.MultiuserProblem: sca.CentralisedSCA}

    backend: str = option(BACKEND, one_of(*BACKENDS), default="native")
