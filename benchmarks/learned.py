"""The shipped models, accelerated DCA, and designs from estimates, against the defaults. Exits with 1 on a miss."""

import argparse
import sys
import warnings
from functools import partial

from derived import SYSTEMS
from timing import SEED, draw, fastest, row, shown

import torchsec as ts
from torchsec.channels import Rayleigh

# The least share of the default, other sizes, and a setting that is hard or lies at the edge of the training range.
MODELS = {
    "wiretap": (0.998, {"Nt": 8, "Nb": 8, "Ne": 8}, {"power": 10, "antenna_power": [0.5, 1, 4, 6]}),
    "af-relay": (0.99, {"M": 20, "K": 10}, {"h_re": Rayleigh((14, 10))}),
    "df-relay": (0.99, {"M": 20}, {"relay_power": "20 dB"}),
    "jamming": (0.95, {"M": 20, "K": 10}, {"source_power": "40 dB", "power": "40 dB"}),
    "multicast": (0.95, {"R": 20, "M": 40}, {"noise": "-20 dB"}),
    "ofdma-jamming": (0.95, {"Q": 30, "J": 15}, {"power": "35 dB", "jammer_power": "35 dB"}),
    "secure-multicast": (0.95, {"Nt": 4, "I": 3, "J": 3}, {"power": "40 dB", "interference": "20 dB"}),
    "broadcast": (0.99, {"Nt": 8, "I": 6}, {"power": "30 dB"}),
    "ris-wiretap": (0.98, {"N": 1024}, {"power": "40 dBm"}),
    "artificial-noise": (0.99, {"Nt": 8, "K": 6}, {"power": "40 dB"}),
    "secure-downlink": (0.99, {"Nt": 8, "I": 5, "K": 6}, {"power": "40 dB"}),
}


def share(problem: ts.Problem, solver: str = "learned") -> str:
    return f"{ts.solve(problem, solver).value.mean() / ts.solve(problem).value.mean():.2%}"


def predictors() -> bool:
    met = True
    row("config", "mean", "5th percentile", "time each", "the default's", "larger", "harder")
    for config, (least, sizes, harder) in MODELS.items():
        problem = draw(config, 512)
        ts.solve(problem[:1])
        (slow, best), (fast, ours) = (fastest(lambda x=x: ts.solve(problem, x), 0.7, 3) for x in (None, "learned"))  # noqa: B023
        mean, tail = ours.value.mean() / best.value.mean(), (ours.value / best.value)[best.value > 0].quantile(0.05)
        changed = {"af-relay": {"relay_power": 1.25}, "secure-multicast": {"streams": 2}}.get(config)
        larger = ts.configs.load(config).scenario(changed).resized(sizes).sample(32, seed=SEED)
        others = share(larger), share(draw(config, 128, **harder))
        row(f"`{config}`", f"{mean:.2%}", f"{tail:.2%}", shown(fast / 512), shown(slow / 512), *others)
        met &= bool(mean >= least)
    return met


def unrolled() -> bool:
    met = True
    row("config", "layers", "`unrolled`", "its start alone", "the plain method, as many steps", "time each")
    shipped = (name.removeprefix("unrolled-") for name in ts.configs.names() if name.startswith("unrolled-"))
    for config in (name for name in shipped if name not in SYSTEMS):
        plain = {"broadcast": "gqmp", "secure-multicast": "gqmp", "ofdma-jamming": "sca-centralised"}.get(config, "dca")
        problem = draw(config, 256 if plain == "dca" else 64)
        best, model = ts.solve(problem).value.mean(), ts.solver(problem, "unrolled").requires_grad_(False)
        seconds, result = fastest(lambda: model(problem), most=2)  # noqa: B023
        model.steps = 0
        values = result.value, model(problem).value, ts.solve(problem, plain, steps=model.layers).value
        row(f"`{config}`", model.layers, *(f"{x.mean() / best:.3%}" for x in values), shown(seconds / len(problem)))
        met &= bool(values[0].mean() >= 0.99 * best)
    return met


def accelerated() -> bool:
    met = True
    row("config", "converged", "mean steps", "share of the default")
    left_out = ("unrolled-", "wiretap-teacher", "demo", *SYSTEMS)
    cases = [(name, {}) for name in ts.configs.names() if not name.startswith(left_out)]
    for config, fields in [*cases, ("wiretap", {"power": "30 dB"})]:
        if "accelerated-dca" in ts.solver_names(problem := draw(config, 40, **fields)):
            result, best = ts.solve(problem, "accelerated-dca"), ts.solve(problem)
            converged, reached = (
                (result.status == ts.Status.CONVERGED).double().mean(),
                result.value.mean() / best.value.mean(),
            )
            label = f"`{config}`" + " at 30 dB" * bool(fields)
            row(label, f"{converged:.1%}", f"{result.iterations.double().mean():.0f}", f"{reached:.2%}")
            met &= bool(converged >= 0.95)
    return met


def as_eavesdroppers(problem: ts.problems.ImperfectCSI, count: int) -> ts.Problem:
    """The wiretap channel with an eavesdropper for each error."""
    drawn = problem.true_channels(count, "design 0")["h_eve"]
    return problem.problem.replace(h_eve=drawn.flatten(1, 2), eavesdroppers="mean")


def imperfect() -> bool:
    """The best design is that for 4,096 samples. All are judged on 16,384 other errors."""
    problem = draw("imperfect-csi", 512)
    runs = {name: partial(ts.solve, problem, name) for name in ("learned", "sample-average", "plug-in")}
    # The peer at its cheapest: few samples, and no second look at its design.
    runs |= {f"sample-average, {n} samples": partial(ts.solve, problem, samples=n, held_out=0) for n in (4, 16, 32)}
    runs["null-space noise"] = lambda: ts.solve(as_eavesdroppers(problem, 16), "nullspace")
    judge = problem[:64].replace(draws=16384)
    best, found = ts.solve(judge, samples=4096).value.mean(), {}
    row("solver", "mean secrecy rate", "share of the best design", "time each")
    for label, run in runs.items():
        seconds, result = fastest(run, most=3)
        found[label] = seconds, judge.value(tuple(part[:64] for part in result.solution)).mean()
        row(label, f"{found[label][1]:.3f}", f"{found[label][1] / best:.2%}", shown(seconds / 512))
    fast, learned = found["learned"]
    is_best_in_time = all(value <= learned for seconds, value in found.values() if seconds <= fast)
    return bool(min(learned, found["sample-average"][1]) >= 0.985 * best and is_best_in_time)


def averages() -> bool:
    """`sample-average` where each eavesdropper's channel has errors of a tenth of its mean power."""
    row("config", "`sample-average`", "`plug-in`", "time each")
    for config, uncertain in (("secure-downlink", ["h_eve"]), ("ris-wiretap", ["h_eve", "h_ris_eve"])):
        estimate = draw(config, 64)
        problem = ts.problems.ImperfectCSI(estimate, {x: estimate.mean_level(x).mean() / 10 for x in uncertain})
        trusting = ts.solve(problem, "plug-in").value.mean()
        ts.solve(problem[:1])
        seconds, result = fastest(partial(ts.solve, problem), 6.0, 3)
        row(f"`{config}`", f"{result.value.mean():.3f}", f"{trusting:.3f}", shown(seconds / 64))
        if result.value.mean() < trusting:
            return False
    return True


def main() -> int:
    parts = {part.__name__: part for part in (predictors, unrolled, accelerated, imperfect, averages)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    return int(not all([parts[name]() for name in parser.parse_args().parts]))  # noqa: C419


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=ts.models.RangeWarning):
        sys.exit(main())
