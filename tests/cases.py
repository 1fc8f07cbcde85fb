"""A small batch of each problem."""

import torch

import torchsec as ts
from helpers import (
    budgets,
    multicast_fields,
    ofdma_fields,
    randn,
    relay_fields,
    ris_fields,
    robust_fields,
    secure_fields,
    wiretap_channels,
)
from torchsec.problems import composed
from torchsec.problems.names import problem_class


def wiretap_fields(sizes, **fields):
    h_bob, h_eve = wiretap_channels(6, sizes)
    return {"h_bob": h_bob, "h_eve": h_eve, **fields}


def downlink_fields(surface=0, **fields):
    links = {"h": (2, 3), "h_eve": (1, 3)}
    links |= {"h_ris": (surface, 3), "h_ris_users": (2, surface), "h_ris_eve": (1, surface)} if surface else {}
    return {name: randn(6, *shape, seed=k) for k, (name, shape) in enumerate(links.items())} | {"power": 4.0} | fields


CASES = {
    "wiretap-total": ("mimo-wiretap", wiretap_fields((3, 2, 3), power=4.0)),
    "wiretap-wide": ("mimo-wiretap", wiretap_fields((1, 2, 4), **budgets("both", 4.0, 4))),
    "wiretap-min-power": ("wiretap-min-power", wiretap_fields((3, 1, 3), rate=1.0)),
    "af": ("af-relay", relay_fields("h_sr", 6, 3, 2, source_power=5.0, power=4.0, relay_power=[1.0, 2.0, 3.0])),
    "df": ("df-relay", relay_fields("", 6, 3, 1, power=4.0)),
    "jamming": ("cooperative-jamming", relay_fields("h_sd h_se", 6, 3, 2, source_power=5.0, power=4.0)),
    "multicast": ("multicast-relay", multicast_fields(6, 3, 2)),
    "point-to-point": ("point-to-point", {"h": randn(6, 1, 2), "power": 2.0, "constellation": "bpsk", "streams": 1}),
    "precoded-wiretap": ("precoded-wiretap", wiretap_fields((2, 1, 2), power=4.0)),
    "broadcast": ("broadcast", {"h": randn(6, 2, 1, 2), "power": 4.0, "weights": [1.0, 2.0], "streams": 1}),
    "broadcast-min-power": ("broadcast-min-power", {"h": randn(6, 2, 1, 3), "rate": 0.3, "streams": 1}),
    "interference": ("interference", {"h": randn(6, 2, 2, 1, 2), "power": [2.0, 4.0], "streams": 1}),
    "secure-multicast": ("secure-multicast", secure_fields(6, corr_primary=torch.eye(2)[None], constellation="bpsk")),
    "secure-broadcast": (
        "secure-broadcast",
        secure_fields(6, corr_primary=torch.eye(2)[None], constellation="bpsk", streams=1),
    ),
    "ofdma": ("ofdma-jamming", ofdma_fields(6, 3, 2)),
    "cognitive": (
        "cognitive-mimo",
        {
            "h": randn(6, 2, 2, 1, 2),
            "h_primary": randn(1, 2, 1, 2).to(torch.complex64),
            "power": 4.0,
            "interference": 1.0,
        },
    ),
    "ris": ("ris-wiretap", ris_fields(6, (1, 1, 2), 4)),
    "noise": ("artificial-noise-wiretap", {"h_bob": randn(6, 1, 2), "h_eve": randn(6, 2, 1, 2, seed=1), "power": 8.0}),
    "downlink": ("secure-downlink", {"h": randn(6, 2, 3), "h_eve": randn(6, 2, 3, seed=1), "power": 4.0}),
    "ris-downlink": ("ris-downlink", downlink_fields(surface=2)),
    "active-ris": ("active-ris-downlink", downlink_fields(surface=2, ris_power=2.0, ris_noise=0.1, max_gain=2.0)),
    "star-ris": ("star-ris-downlink", downlink_fields(surface=2, side=[0, 1], eve_side=[1])),
    "sensing": ("secure-sensing", downlink_fields(steering=torch.tensor([[1, 1j, -1]]), gain=4.0)),
    "efficiency": ("secrecy-efficiency", downlink_fields(circuit_power=1.0, amplifier_efficiency=0.5)),
    "downlink-min-power": (
        "downlink-min-power",
        {"h": randn(6, 2, 3), "h_eve": randn(6, 1, 3, seed=1), "rate": 1.0, "leakage": 0.3},
    ),
    "movable": (
        "movable-antennas",
        {"h_paths": randn(6, 1, 2), "h_eve_paths": randn(6, 1, 2, seed=1), "antennas": 2, "power": 4.0}
        | {"directions": torch.tensor([[[0.3, 0.5], [-0.4, 0.1]]])}
        | {"eve_directions": torch.tensor([[[0.1, -0.6], [0.5, 0.2]]])}
        | {"region": 0.6, "spacing": 0.3},
    ),
    "hybrid": ("hybrid-downlink", downlink_fields(chains=1)),
    "bd-ris": ("bd-ris-downlink", downlink_fields(surface=2)),
    "selection": ("antenna-selection", downlink_fields(chains=2)),
    "rate-splitting": ("secure-rate-splitting", downlink_fields()),
    "drone": (
        "drone-trajectory",
        {"h": 1 + randn(6, 2) / 8, "h_eve": 0.5 + randn(6, 1, seed=1) / 8, "slots": 4, "power": 40.0}
        | {"users": [[1.0, 2.0], [3.0, -1.5]], "eves": [[2.0, 6.0]], "start": [0.5, 1.0], "end": [3.5, -0.5]}
        | {"height": 2.0, "stride": 1.5},
    ),
    "ofdm": ("ofdm-wiretap", {"h_bob": randn(6, 3, 2, 2), "h_eve": randn(6, 3, 1, 2, seed=1), "power": 4.0}),
    "robust": ("robust-relay", robust_fields(6, 2, 1, leakage=0.5)),
    "robust-secrecy": ("robust-relay-secrecy", robust_fields(6, 2, 1)),
}


def build(case, change=lambda channel: channel, **more):
    name, fields = CASES[case]
    kind = problem_class(name)
    is_channel = {key: field.is_link and not key.endswith("_primary") for key, field in kind.fields.items()}
    return kind(**{key: change(x) if is_channel.get(key) else x for key, x in fields.items()} | more)


# The composed systems share the solvers that follow from a statement, so one system stands for all with each.
DERIVED = {"dca": "ris-downlink", "accelerated-dca": "sensing", "learned": "sensing", "unrolled": None}


def solvers_of(case):
    kind = problem_class(CASES[case][0])
    is_composed = kind.__name__ in composed.__all__
    return [name for name in ts.solver_names(kind) if not is_composed or DERIVED.get(name, case) == case]
