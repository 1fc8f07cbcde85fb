"""Check the built wheel, where models/ and training/ lie inside torchsec/: types, import layers and shipped files."""

import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TOOLS = Path(sys.executable).parent


def main() -> int:
    with tempfile.TemporaryDirectory() as scratch:
        source, site = Path(scratch, "source"), Path(scratch, "site")
        # A copy keeps build/ out of the checkout, where its stale files would enter later wheels.
        shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "build", "runs", "*.egg-info"))
        install = ["install", "--quiet", "--no-deps", "--no-build-isolation", "--no-index", "--target", site, source]
        subprocess.run([TOOLS / "pip", *install], check=True)
        config = ROOT / "pyproject.toml"
        checks = (
            [TOOLS / "mypy", "--config-file", config, "--cache-dir", ROOT / ".mypy_cache", "-p", "torchsec"],
            [TOOLS / "lint-imports", config, "--no-cache", "--no-logo"],
            # -S skips the .pth file of the editable install, so that only the wheel can answer.
            [sys.executable, "-S", "-m", "torchsec", "compare", "wiretap", "--channels=4", "--solvers=newton,learned"],
        )
        paths = str(site), str(site), os.pathsep.join([str(site), sysconfig.get_path("purelib")])
        failures = [
            subprocess.run(check, cwd=site, env=os.environ | {"PYTHONPATH": path}).returncode
            for check, path in zip(checks, paths, strict=True)
        ]
        return int(any(failures))


if __name__ == "__main__":
    sys.exit(main())
