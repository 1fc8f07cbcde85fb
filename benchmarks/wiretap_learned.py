"""The shipped wiretap model's share of the mean capacity, on and off its training distribution."""

import torchsec as ts
from torchsec.channels import Kronecker, Rayleigh, Scenario

SQUARE, CORRELATED = Rayleigh((4, 4)), Kronecker((4, 4), 0.9, 0.9)
SETTINGS = {
    "4×4×4, 10 dB": (SQUARE, SQUARE, {"power": "10 dB"}),
    "4×4×4, 50 dB": (SQUARE, SQUARE, {"power": "50 dB"}),
    "4×4×4, 10 dB, correlation 0.9": (CORRELATED, CORRELATED, {"power": "10 dB"}),
    "2×3×8, 20 dB": (Rayleigh((2, 8)), Rayleigh((3, 8)), {"power": "20 dB"}),
    "8×8×8, 10 dB": (Rayleigh((8, 8)), Rayleigh((8, 8)), {"power": "10 dB"}),
    "4×4×4, 2.5 for each antenna": (SQUARE, SQUARE, {"antenna_power": 2.5}),
}

if __name__ == "__main__":
    print(f"{'Nb×Ne×Nt':32}{'learned':>10}{'eigenbeams':>12}")
    for label, (bob, eve, budget) in SETTINGS.items():
        problem = Scenario("mimo-wiretap", h_bob=bob, h_eve=eve, **budget).sample(4096, seed=2026)
        capacity, ours, rival = (ts.solve(problem, name).value.mean() for name in (None, "learned", "eigenbeams"))
        print(f"{label:32}{ours / capacity:10.3%}{rival / capacity:12.3%}")
