import csv
import dataclasses
import math
import re

import matplotlib.image
import pytest
import scipy.stats

import torchsec as ts
from helpers import wiretap, wiretap_channels
from torchsec.study.comparison import _rival


@pytest.fixture(scope="module")
def comparison():
    return ts.study.compare(wiretap(12), ["newton", "gsvd", "learned"], sweep=["0 dB", 10], sweep_channels=12)


def test_rows_against_direct_statistics(comparison):
    values, bound = ts.solve(wiretap(12), "gsvd").value, ts.solve(wiretap(12)).bound
    row = comparison.rows["gsvd"]
    low, high = scipy.stats.ttest_1samp(values.numpy(), 0).confidence_interval()
    assert (row.mean - row.interval, row.mean + row.interval) == pytest.approx((low, high))
    assert row.worst_gap == pytest.approx((bound - values).max().item())
    assert (row.feasible, row.converged, comparison.rows["newton"].converged) == (1, 0, 1)


def test_the_sweep_uses_the_same_channels(comparison):
    assert comparison.sweep[10]["newton"].mean == pytest.approx(comparison.rows["newton"].mean)
    assert comparison.sweep[1]["newton"].mean == pytest.approx(ts.solve(wiretap(12, power=1.0)).value.mean().item())


def test_the_rival_is_the_best_run_in_the_models_time(comparison):
    assert list(comparison.rivals) == ["learned"] and "Rival of learned" in str(comparison)
    runs = [
        dataclasses.replace(comparison.rows["gsvd"], mean=m, seconds=s) for m, s in [(1, 1), (3, 2), (2, 3), (9, 5)]
    ]
    assert _rival(wiretap(), dataclasses.replace(runs[0], seconds=4), runs).mean == 3
    assert _rival(wiretap(), dataclasses.replace(runs[0], seconds=0.1), runs).mean == 1


def test_report_format_1(comparison, tmp_path):
    page, table, latex, *plots = comparison.save(tmp_path)
    assert [path.stem for path in plots[::2]] == [
        "rate-vs-power",
        "gap-vs-power",
        "distribution",
        "convergence",
        "rate-vs-time",
    ]
    assert all(matplotlib.image.imread(path).std() > 0.05 for path in plots[::2])
    assert all(path.read_bytes().startswith(b"%PDF") and b"/Type3" not in path.read_bytes() for path in plots[1::2])
    mean = f"{comparison.rows['gsvd'].mean:#.6g}"
    assert mean in latex.read_text() and all(
        x in page.read_text() for x in (mean, "seed: 0", f"torchsec {ts.__version__}")
    )
    assert set(re.findall(r'(?:src|href)="(\w+):', page.read_text())) == {"data"}
    with table.open() as stream:
        rows = list(csv.DictReader(stream))
    assert {row["section"] for row in rows} == {"full", "timed", "early", "untrained", "sweep", "bound"}
    assert float(rows[1]["mean"]) == comparison.rows["gsvd"].mean and rows[1]["format_version"] == "1"


@pytest.mark.parametrize("rate", [2.0, 500.0])
def test_unreachable_rates_count_against_feasibility_alone(tmp_path, rate):
    problem = ts.problems.WiretapMinPower(*wiretap_channels(8, (2, 2, 2)), rate)
    comparison, values = ts.study.compare(problem, ["newton", "isotropic"], sweep=[rate]), ts.solve(problem).value
    row = comparison.rows["newton"]
    assert row.feasible == values.isfinite().double().mean() < 1
    assert row.mean == pytest.approx(values[values.isfinite()].mean().item(), nan_ok=True)
    assert "solved feasibly" in str(comparison) and comparison.save(tmp_path)[0].exists()


def test_one_instance_and_no_bound(tmp_path):
    comparison = ts.study.compare(wiretap()[0], ["gsvd", "gsvd"], sweep=[])
    assert list(comparison.rows) == ["gsvd", "gsvd (2)"] and math.isnan(comparison.rows["gsvd"].interval)
    assert comparison.save(tmp_path)[0].exists()


def test_outage_and_distribution_against_the_values():
    problem = wiretap(40, (2, 2, 2))
    comparison, values = ts.study.compare(problem, ["gsvd"], sweep=[], outage=1.5), ts.solve(problem, "gsvd").value
    assert 0 < comparison.rows["gsvd"].outage == (values <= 1.5).double().mean() < 1
    counted = [value for value, count in comparison.statistics["gsvd"].value_counts() for _ in range(count)]
    assert counted == pytest.approx(sorted(values.tolist()), rel=3e-3, abs=1e-12)


def test_a_users_text_stays_text(tmp_path):
    label = '=1+1 <script>alert("x")</script> $\\bad{$ 5%'
    page, table, latex, *_ = ts.study.compare(wiretap(2), {label: "gsvd"}, sweep=[]).save(tmp_path)
    assert "<script" not in page.read_text() and "&lt;script&gt;" in page.read_text()
    assert r"\$\textbackslash{}bad\{\$ 5\%" in latex.read_text()
    with table.open() as stream:
        assert next(csv.DictReader(stream))["solver"] == "'" + label


def test_a_model_stands_beside_its_untrained_self_and_the_default(tmp_path):
    problem = wiretap(16, (4, 4, 4))
    comparison = ts.study.compare(problem, ["learned"], sweep=[], early_stops=False)
    assert list(comparison.rows) == ["learned"] and comparison.rivals["learned"].solver == "newton"
    before = ts.solve(problem, "eigenbeams").value.mean().item()
    assert comparison.untrained["learned"].mean == pytest.approx(before) and f"from {before:#.6g}" in str(comparison)
