"""How things show themselves."""

from pathlib import Path

import nbclient
import nbformat

import torchsec as ts
from cases import build
from helpers import wiretap


def test_the_tour_runs_and_shows_tables_and_figures(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(Path(__file__).parents[1] / "examples" / "tour.ipynb", 4)
    nbclient.NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [x["data"] for cell in notebook.cells for x in cell.get("outputs", ()) if "data" in x]
    problem, result, design, comparison, figure = shown
    assert all(word in problem["text/plain"] for word in ("h_ris_eve", "Phases('N'", "a ceiling"))
    assert "CONVERGED" in result["text/plain"] and len(result["text/plain"]) < 400
    assert "<table>" in comparison["text/html"] and "data:image/png" in comparison["text/html"]
    assert "image/png" in design and "image/png" in figure and (tmp_path / "rate.pdf").exists()


def test_a_result_is_summed_up_over_what_was_solved():
    result = ts.solve(ts.problems.WiretapMinPower(h_bob=[[2.0]], h_eve=[[1.0]], rate=[1.0, 1.0, 3.0]))
    assert "mean 0.5 over the 2 solved" in repr(result) and "2 CONVERGED, 1 INFEASIBLE" in repr(result)
    assert repr(ts.solve(wiretap()[:0])).startswith("Result for 0 instances")


def test_a_problem_shows_its_levels_as_written_and_even_a_statement_that_fails():
    class Broken(ts.problems.SecureDownlink):
        def objective(self, x):
            return x.beams

    assert "budget 20 dBm" in str(wiretap(2).replace(power="20 dBm")) and "relay_matrix" in str(build("robust"))
    assert "a floor" in str(ts.configs.load("secure-sensing").scenario().sample(0))
    assert "its statement fails" in str(Broken(h=[[1.0]], h_eve=[[0.5]], power=1))
