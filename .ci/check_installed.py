"""Run mypy and the import-layer check on the built wheel: only there do models/ and training/ lie inside torchsec/."""

import os
import shutil
import subprocess
import sys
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
        )
        environment = os.environ | {"PYTHONPATH": str(site)}
        return max(subprocess.run(check, cwd=site, env=environment).returncode for check in checks)


if __name__ == "__main__":
    sys.exit(main())
