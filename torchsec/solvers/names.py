"""The name of each solver class, and the solvers that each problem lists, its default first."""

import inspect
from collections.abc import Iterable
from typing import Any

from torchsec import algorithms, problems
from torchsec.core.errors import InputError, unknown
from torchsec.core.origin import is_ours
from torchsec.core.problem import Problem
from torchsec.core.registry import Entry, register
from torchsec.core.solver import Solver
from torchsec.modelling import Program
from torchsec.problems import composed
from torchsec.solvers import baselines, dc, defaults, imperfect, pilots, proofs, robust, successive
from torchsec.solvers.base import Classical

BY_NAME: dict[str, type[Classical]] = {
    "newton": defaults.Newton,
    "quasi-newton": defaults.QuasiNewton,
    "price-search": defaults.PriceSearch,
    "sdp": defaults.SDP,
    "generic": defaults.Generic,
    "exhaustive": defaults.Exhaustive,
    "branch-and-bound": proofs.BranchAndBound,
    "dca": dc.DCA,
    "dca-nullspace": dc.NullSpaceDCA,
    "cccp": dc.CCCP,
    "dca-centralised": dc.CentralisedDCA,
    "dca-distributed": dc.DistributedDCA,
    "dca1": dc.DCA1,
    "dca2": dc.DCA2,
    "accelerated-dca": dc.AcceleratedDCA,
    "accelerated": dc.AcceleratedDCA,
    "penalty-dca": dc.PenaltyDCA,
    "barrier": successive.Barrier,
    "gqmp": successive.GQMP,
    "gqmp-subsets": successive.GQMPSubsets,
    "gradient": successive.Gradient,
    "wmmse": successive.WMMSE,
    "sca-dual": successive.DualSCA,
    "sca-primal": successive.PrimalSCA,
    "sca-centralised": successive.CentralisedSCA,
    "eigenbeams": baselines.Eigenbeams,
    "gsvd": baselines.GSVD,
    "waterfilling": baselines.Waterfilling,
    "isotropic": baselines.Isotropic,
    "eigen": baselines.Eigen,
    "sdr": proofs.SDR,
    "sdr-nullspace": baselines.NullSpaceSDR,
    "subopt": baselines.SubOpt,
    "gaussian-design": baselines.GaussianDesign,
    "uniform-jamming": baselines.UniformJamming,
    "no-jamming": baselines.NoJamming,
    "sdr-search": baselines.SDRSearch,
    "nullspace": baselines.NullSpace,
    "nonrobust": baselines.NonRobust,
    "sample-average": imperfect.SampleAverage,
    "cutting-set": robust.CuttingSet,
    "plug-in": imperfect.PlugIn,
    "posterior": pilots.Posterior,
    "lmmse": pilots.LMMSE,
    "least-squares": pilots.LeastSquares,
    "perfect": pilots.Perfect,
    "alternating": baselines.Alternating,
    "ignore-eve": baselines.IgnoreEve,
    "no-ris": baselines.NoRis,
    "random-phases": baselines.RandomPhases,
    "no-noise": baselines.NoNoise,
    "strongest": baselines.Strongest,
    "straight-flight": baselines.StraightFlight,
    "equal-power": baselines.EqualPower,
    "mrt": baselines.MRT,
    "zf": baselines.ZF,
    "rzf": baselines.RZF,
}

_STATED = "quasi-newton dca accelerated-dca"
_PRECODING = "quasi-newton gqmp gradient gaussian-design"
_SCA = "sca-dual sca-primal sca-centralised"
_JAMMING_DCA = "dca-distributed dca-centralised accelerated-dca"
_ROBUST = "sdp penalty-dca sdr-search nullspace nonrobust"
_LISTED: dict[type[Problem], str] = {
    problems.MimoWiretap: "newton barrier dca accelerated-dca eigenbeams gsvd waterfilling isotropic",
    problems.WiretapMinPower: "newton barrier dca accelerated-dca gsvd waterfilling isotropic",
    problems.AFRelay: "newton dca accelerated-dca dca-nullspace sdr sdr-nullspace subopt",
    problems.DFRelay: "newton dca accelerated-dca sdr eigen",
    problems.CooperativeJamming: "newton dca accelerated-dca dca-nullspace subopt",
    problems.MulticastRelay: "newton dca accelerated-dca cccp sdr",
    problems.PointToPoint: f"{_PRECODING} waterfilling",
    problems.PrecodedWiretap: _PRECODING,
    problems.Broadcast: f"{_PRECODING} wmmse",
    problems.BroadcastMinPower: _PRECODING,
    problems.Interference: f"{_PRECODING} wmmse",
    problems.SecureMulticast: _PRECODING,
    problems.SecureBroadcast: f"{_PRECODING} gqmp-subsets",
    problems.OFDMAJamming: f"quasi-newton {_SCA} {_JAMMING_DCA} uniform-jamming no-jamming",
    problems.CognitiveMimo: f"quasi-newton {_SCA}",
    problems.RobustRelay: _ROBUST,
    problems.RobustRelaySecrecy: _ROBUST,
    problems.RisWiretap: "quasi-newton dca accelerated-dca alternating sdr ignore-eve random-phases no-ris",
    problems.ArtificialNoiseWiretap: "quasi-newton dca accelerated-dca sdr nullspace no-noise",
    problems.SecureDownlink: "quasi-newton dca accelerated-dca rzf zf mrt",
    **{getattr(composed, name): _STATED for name in composed.__all__},
    problems.AntennaSelection: f"{_STATED} exhaustive strongest",
    problems.DroneTrajectory: f"{_STATED} straight-flight equal-power",
    problems.OFDMWiretap: f"price-search {_STATED}",
    algorithms.DCProgram: "dca2 dca1 dca accelerated penalty-dca",
    algorithms.GQMProgram: "gqmp gqmp-subsets quasi-newton gradient",
    algorithms.MultiuserProgram: "sca-centralised sca-dual sca-primal",
}

register(Problem, {"generic": defaults.Generic}, listed=False)  # type: ignore[type-abstract]
for _kind, _names in _LISTED.items():
    # A program holds Python functions, which a config or the command line cannot give.
    register(_kind, {name: BY_NAME[name] for name in _names.split()}, listed=_kind.__name__ in problems.__all__)
register(Program, {name: BY_NAME[name] for name in _STATED.split()}, listed=False)
register(problems.ImperfectCSI, {name: BY_NAME[name] for name in ("sample-average", "plug-in")}, listed=False)
register(problems.BoundedCSI, {x: BY_NAME[x] for x in ("cutting-set", "dca", "plug-in", "perfect")}, listed=False)
_FROM_PILOTS = "posterior", "lmmse", "least-squares", "perfect"
register(problems.FromPilots, {name: BY_NAME[name] for name in _FROM_PILOTS}, listed=False)


def by_name(entry: Entry, name: str, options: dict[str, Any], listed: Iterable[str]) -> Solver:
    """A solver that the problem lists, or any of our classes that serves it."""
    kind = entry.solvers.get(name) or BY_NAME.get(name)
    if kind is None or (name not in entry.solvers and not BY_NAME[name].serving(entry.problem)):
        raise unknown("solver", name, dict.fromkeys([*listed, "generic"]))
    check_options(kind, name, options)
    built = kind(**options)
    return built.with_defaults_of(entry.problem) if isinstance(built, Classical) else built


def parameters_of(kind: type[Solver]) -> dict[str, inspect.Parameter]:
    """The options in a class's signature, and in its ancestors' if it passes options on."""
    found: dict[str, inspect.Parameter] = {}
    for ancestor in (x for x in kind.__mro__ if issubclass(x, Solver)):
        own = list(inspect.signature(ancestor.__init__).parameters.values())[1:]
        found = {x.name: x for x in own if x.kind not in (x.VAR_KEYWORD, x.VAR_POSITIONAL)} | found
        if all(x.kind != x.VAR_KEYWORD for x in own):
            break
    return found


def check_options(kind: type[Solver], name: str, options: dict[str, Any]) -> None:
    if not options:
        return
    known = kind.options if issubclass(kind, Classical) and is_ours(kind) else parameters_of(kind)
    for option in options:
        if option not in known:
            raise InputError(f"solver {name!r}: {unknown('option', option, known)}")
