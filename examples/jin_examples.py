"""The five examples of Jin, Zheng, Chen and Xiao, from the shipped configs. It takes a few minutes."""

import torch

import torchsec as ts

STARTS = 100


def load(number, **fields):
    return ts.configs.load(f"jin-example-{number}").scenario(fields).sample(1)


def against_power(title, problem, decibels, solvers):
    """Budgets broadcast, so the whole sweep is one batch. The interference limits keep their share of the power."""
    power = 10 ** (torch.tensor(decibels, dtype=torch.float64) / 10)
    fields = {"power": power}
    if hasattr(problem, "interference"):
        fields["interference"] = problem.interference / problem.power * power[:, None]
    print(f"\n{title}\n{'dB':18}" + "".join(f"{level:8}" for level in decibels))
    for solver in solvers:
        values = ts.solve(problem.replace(**fields), solver).value
        print(f"{solver:18}" + "".join(f"{value:8.3f}" for value in values), flush=True)


against_power("Example 1", load(1), [-5, 0, 5, 10], ["quasi-newton", "gqmp", "waterfilling"])

problem = load(2)
print(f"\nExample 2 at 7.5 dB: {ts.solve(problem).value.item():.4f} bit")
starts = problem.project(100 * ts.channels.Rayleigh((2, 2)).sample(STARTS))
for solver in ("gqmp", "gradient"):
    values = ts.solve(problem, solver, init=starts, tol=1e-5).value
    print(f"{solver}: {(values > 1.74).sum()} of {STARTS} random starts pass 1.74, {(values > 1.775).sum()} pass 1.775")

rhos = torch.tensor([0.0, 0.2, 0.4, 0.6, 0.8, 0.85], dtype=torch.float64)
values = ts.solve(load(3).replace(corr_eve=rhos[:, None, None, None] ** (1 - torch.eye(2)))).value
print("\nExample 3 at 10 dB:", ", ".join(f"ρ = {rho:g}: {value:.3f}" for rho, value in zip(rhos, values, strict=True)))

designs = ["quasi-newton", "gqmp", "gaussian-design"]
against_power("Example 4, QPSK", load(4), [10, 20, 30, 40, 50], designs)
against_power("Example 5, BPSK", load(5), [0, 10, 20, 30, 40], designs)
