"""Whether a shipped model warns wherever it loses over 3% of the default's mean. Exits with 1 on a silent loss.

Each trial changes one or two things about the model's training distribution, at random.
"""

import argparse
import random
import sys
import warnings

import torch

import torchsec as ts

CONFIGS = ("wiretap", "af-relay", "jamming", "multicast", "ofdma-jamming", "secure-multicast")
CHANNELS, MOST_LOSS = 256, 0.03


def changed(problem: ts.Problem, chance: random.Random) -> tuple[ts.Problem, str]:
    """A field made louder, uneven or more aligned, or a budget added or taken away."""
    name = chance.choice([name for name, field in problem.fields.items() if field.role != "shape"])
    field, tensor = problem.fields[name], getattr(problem, name)
    exponent = 0.5 if field.kind == "channel" and not field.is_gain else 1
    how = chance.choice(["louder", "uneven", "aligned", "absent"])
    if tensor is None:
        uneven = 10 ** (chance.random() * torch.randn(problem.shape_of(field.axes), dtype=torch.float64))
        return problem.replace(**{name: uneven}), f"{name} added"
    if how == "absent" and field.optional:
        return problem.replace(**{name: None}), f"{name} absent"
    if how == "uneven" and field.axes:
        gains = 10 ** (chance.random() * exponent * torch.randn(tensor.shape[1], dtype=torch.float64))
        return problem.replace(**{name: (tensor.movedim(1, -1) * gains).movedim(-1, 1)}), f"{name} uneven"
    if how == "aligned" and field.kind == "channel" and field.axes:
        share = chance.random()
        common = torch.ones_like(tensor) * (tensor.mean() if field.is_gain else 1)
        return problem.replace(**{name: (1 - share) ** exponent * tensor + share**exponent * common}), f"{name} aligned"
    decibels = chance.uniform(-20, 20)
    return problem.replace(**{name: tensor * 10 ** (exponent * decibels / 10)}), f"{name} {decibels:+.0f} dB"


def trial(config: ts.configs.Config, seed: int) -> tuple[ts.Problem, list[str]]:
    chance, labels = random.Random(seed), []
    torch.manual_seed(seed)
    scenario = config.scenario(config.train.fields if chance.random() < 0.5 else None)
    problem = scenario.sample(CHANNELS, seed=seed)
    if chance.random() < 0.25:
        axis = chance.choice(list(problem.sizes))
        size = max(1, round(problem.sizes[axis] * 2 ** chance.uniform(-2, 1.5)))
        problem, labels = scenario.resized({axis: size}).sample(CHANNELS, seed=seed), [f"{axis}={size}"]
    for _ in range(chance.choice([1, 2]) - len(labels)):
        problem, label = changed(problem, chance)
        labels.append(label)
    return problem, labels


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    arguments, missed = parser.parse_args(), 0
    print(
        "| config | trials | lost over 3% | of those, silent | warned, and lost less |\n| --- | --- | --- | --- | --- |"
    )
    for name in CONFIGS:
        outcomes, config = [], ts.configs.load(name)
        for seed in range(arguments.seed, arguments.seed + arguments.trials):
            try:
                problem, labels = trial(config, seed)
            except ts.InputError:
                continue
            with warnings.catch_warnings(record=True, action="always", category=ts.models.RangeWarning) as said:
                # A model warns once for each cause, so each trial loads its own.
                model = ts.solver(problem, "learned")
                share = (ts.solve(problem, model).value.mean() / ts.solve(problem).value.mean()).item()
            outcomes.append((share < 1 - MOST_LOSS, bool(said)))
            if outcomes[-1] == (True, False):
                print(f"{name}: {share:.1%} in silence with {', '.join(labels)}", file=sys.stderr)
        silent = outcomes.count((True, False))
        counts = len(outcomes), silent + outcomes.count((True, True)), silent, outcomes.count((False, True))
        print(f"| `{name}` | {' | '.join(map(str, counts))} |", flush=True)
        missed += silent
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
