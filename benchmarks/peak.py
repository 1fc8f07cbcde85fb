"""The peak memory of a process that draws a config's channels and solves them with the default solver."""

import resource
import subprocess
import sys

import torchsec as ts


def own_peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def peak_gigabytes(config: str, count: int, seed: int, constellation: str = "") -> tuple[float, float]:
    """The peak, and the worst gap to the bound (NaN without one)."""
    command = [sys.executable, __file__, config, str(count), str(seed), constellation]
    child = subprocess.run(command, check=True, stdout=subprocess.PIPE)
    gigabytes, gap = map(float, child.stdout.split())
    return gigabytes, gap


if __name__ == "__main__":
    scenario = ts.configs.load(sys.argv[1]).scenario({"constellation": sys.argv[4]} if sys.argv[4] else None)
    gap = ts.solve(scenario.sample(int(sys.argv[2]), seed=int(sys.argv[3]))).gap
    print(own_peak_gigabytes(), "nan" if gap is None else gap.max().item())
