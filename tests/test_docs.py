"""The samples in the manual and in the docstrings run."""

import doctest
import importlib
import re
from pathlib import Path

import pytest
import yaml

import torchsec as ts

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_samples_run_and_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {})
    for block in blocks(page, "yaml"):
        assert ts.configs.load(yaml.safe_load(block)).scenario().sample(2).batch_shape == (2,)
    for target in re.findall(r"\]\(([\w./-]+)[#)]", page.read_text()):
        assert (page.parent / target).exists()


@pytest.mark.parametrize(
    "path",
    [path.relative_to(ROOT) for path in sorted((ROOT / "torchsec").rglob("*.py")) if ">>>" in path.read_text()],
    ids=str,
)
def test_docstring_examples(path):
    outcome = doctest.testmod(importlib.import_module(".".join(path.with_suffix("").parts)))
    assert outcome.attempted and not outcome.failed
