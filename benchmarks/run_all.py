"""Every benchmark in turn, each in a process of its own. Exits with 1 if any misses a target."""

import subprocess
import sys
from pathlib import Path

NAMES = ["peers", "wiretap", "relay", "precoding", "multiuser", "systems", "robust", "modelling", "finishing", "convex"]
NAMES += ["language", "batches", "kernels", "operations", "scaling", "learned", "derived", "pilots", "memory"]
NAMES += ["errors", "proofs", "ablation", "gpu"]

if __name__ == "__main__":
    missed = []
    for name in sys.argv[1:] or NAMES:
        print(f"\n== {name}", flush=True)
        if subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py")]).returncode:
            missed.append(name)
    print(f"\nMissed a target: {', '.join(missed)}" if missed else "\nEvery target was met.")
    sys.exit(bool(missed))
