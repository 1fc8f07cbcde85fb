"""The multicast default against the DCA entries of Tables 2.1 and 2.2 of Tran's thesis. It must lead by 15%."""

import sys

import torchsec as ts
from torchsec.channels import Scenario, UncertainMean

# (destinations, total power): the printed rates of DCA-R2 and DCA-R1.
PRINTED = {
    (20, 5): (0.4615, 0.4120),
    (40, 5): (0.3672, 0.3025),
    (60, 5): (0.3308, 0.2651),
    (80, 5): (0.3163, 0.2362),
    (100, 5): (0.3029, 0.2205),
    (100, 10): (0.5503, 0.4009),
    (100, 15): (0.7404, 0.5693),
    (100, 20): (0.8800, 0.6739),
}
CHANNELS = 100

if __name__ == "__main__":
    leads = []
    for (destinations, power), rates in PRINTED.items():
        shapes = {"h_sr": [10], "h_sd": [destinations], "h_rd": [destinations, 10]}
        fields = {name: UncertainMean(shape) for name, shape in shapes.items()}
        fields |= {"power": power, "source_power": power / 2, "relay_sum_power": power / 3, "relay_power": power / 15}
        cells = []
        for rank, printed in zip((2, 1), rates, strict=True):
            value = ts.solve(Scenario("multicast-relay", **fields, rank=rank).sample(CHANNELS, seed=2026)).value
            leads.append(value.mean().item() / printed - 1)
            cells.append(f"{printed:.4f} | {value.mean():.3f} ± {value.std() / CHANNELS**0.5:.3f} | {leads[-1]:.0%}")
        print(f"| {destinations} | {power} | {' | '.join(cells)} |", flush=True)
    sys.exit(min(leads) < 0.15)
