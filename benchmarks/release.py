"""The defaults in batches against release 0.1, which git unpacks. The two take turns. Exits with 1 on a miss."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from peak import own_peak_gigabytes
from scaling import backward_seconds
from timing import draw, fastest, row, shown

import torchsec as ts

RELEASE, ROOT = "a05103e", Path(__file__).resolve().parents[1]
# The config, its batch, the constellation, and the least lead.
CASES = [
    *((config, 2048, "", 4) for config in ("wiretap", "af-relay", "df-relay")),
    *(
        (config, 512, "", 4)
        for config in ("jamming", "multicast", "secure-multicast", "ofdma-jamming", "cognitive-mimo")
    ),
    ("point-to-point", 4, "16qam", 10),
    ("secure-broadcast", 16, "qpsk", 10),
]


def measure(config: str, count: str, constellation: str) -> None:
    problem = draw(config, int(count), **({"constellation": constellation} if constellation else {}))
    if not constellation:
        backward_seconds(problem[:1])
    ts.solve(draw(config, 1))
    forward, result = fastest(lambda: ts.solve(problem), 1.0, 4)
    both = forward if constellation else fastest(lambda: backward_seconds(problem), 1.0, 4)[0]
    print(json.dumps([forward / int(count), both / int(count), result.value.mean().item(), own_peak_gigabytes()]))


def main() -> int:
    met = True
    row(
        "config",
        "batch",
        "time each",
        "lead",
        "with the gradient",
        "lead",
        "value over 0.1's",
        "peak memory, and 0.1's",
    )
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, check=True, capture_output=True).stdout
        subprocess.run(["tar", "x", "-C", old], input=archive, check=True)
        for config, count, constellation, target in CASES:
            command = [sys.executable, __file__, config, str(count), constellation]
            then, now = (
                json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(x)}))
                for x in (old, ROOT)
            )
            leads = [then[k] / now[k] for k in (0, 1)]
            gradient = ("", "") if constellation else (shown(now[1]), f"{leads[1]:.1f}×")
            others = f"{now[2] / then[2]:.4f}", f"{now[3]:.2f} and {then[3]:.2f} GB"
            row(
                f"`{config}` {constellation}".strip(),
                f"{count:,}",
                shown(now[0]),
                f"{leads[0]:.1f}×",
                *gradient,
                *others,
            )
            met &= leads[0] >= target and leads[1] >= 3
    return int(not met)


if __name__ == "__main__":
    sys.exit(measure(*sys.argv[1:]) if sys.argv[1:] else main())
