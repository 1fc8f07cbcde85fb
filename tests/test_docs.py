"""The samples in the manual and in the docstrings run."""

import doctest
import importlib
import inspect
import re
import runpy
import sys
from functools import partial
from pathlib import Path
from types import FunctionType, ModuleType
from unittest import mock

import pytest
import torch
import yaml

import torchsec as ts
from torchsec.core.registry import ENTRIES

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def briefly(train, config, *arguments, **options):
    config = config if isinstance(config, ts.configs.Config) else ts.configs.load(config)
    config.train.steps, config.train.validation_size, config.train.batch_size = 2, 2, 2
    return train(config, *arguments, **options)


def on_few(compare, *arguments, **options):
    short = {"channels": 2, "sweep_channels": 2, "early_stops": False, "sweep": (options.get("sweep") or [])[:2]}
    return compare(*arguments, **options | short)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_samples_run_and_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(ts.training, "train", partial(briefly, ts.training.train))
    monkeypatch.setattr(ts.study, "compare", partial(on_few, ts.study.compare))
    monkeypatch.setitem(sys.modules, "page", module := ModuleType("page"))
    with mock.patch.dict(ENTRIES):
        exec("\n".join(blocks(page, "python")), vars(module))
    assert page.parent.name != "tutorials" or list(tmp_path.rglob("*.png"))
    for block in blocks(page, "yaml"):
        assert ts.configs.load(yaml.safe_load(block)).scenario().sample(2).batch_shape == (2,)
    for target, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists()
        headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE) if anchor else []
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_the_tables_of_solvers_are_up_to_date():
    updated = runpy.run_path(str(ROOT / "docs" / "tools" / "solver_tables.py"))["updated"]
    assert [page.name for page in PAGES if updated(page.read_text()) != page.read_text()] == []
    stale = "<!-- solvers: df-relay -->\n\n| name | method |\n| --- | --- |\n| `gone` | x |\n| `dca` | kept |\n"
    assert "gone" not in updated(stale) and "| `dca` | kept |" in updated(stale) and "`unrolled`" in updated(stale)


def test_the_table_of_functions_is_up_to_date():
    tool = runpy.run_path(str(ROOT / "docs" / "tools" / "function_table.py"))
    assert tool["updated"](page := tool["PAGE"].read_text()) == page and "`linalg.eigvalsh`, `linalg.inv`" in page


def public(kinds):
    modules = [ts, *(getattr(ts, name) for name in ts.__all__ if inspect.ismodule(getattr(ts, name)))]
    return [x for module in modules for name in module.__all__ if isinstance(x := getattr(module, name), kinds)]


def test_every_public_class_has_an_example():
    plain = (tuple, Exception, ts.Status)
    assert [kind.__name__ for kind in public(type) if not issubclass(kind, plain) and ">>>" not in kind.__doc__] == []


@pytest.mark.parametrize(
    "thing", [x for x in public(type | FunctionType) if ">>>" in x.__doc__], ids=lambda x: x.__name__
)
def test_docstring_examples(thing, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"torch": torch} | vars(importlib.import_module(thing.__module__))
    outcome = doctest.DocTestRunner().run(
        doctest.DocTestParser().get_doctest(thing.__doc__, names, thing.__name__, None, 0)
    )
    assert outcome.attempted and not outcome.failed
