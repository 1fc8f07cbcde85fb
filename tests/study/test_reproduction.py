import csv

import pytest

from torchsec.cli import main
from torchsec.configs.papers import experiments
from torchsec.study.instances import Instances
from torchsec.study.reproduction import reproduce
from torchsec.study.solvers import labelled
from torchsec.study.sweep import at_point, plan


@pytest.mark.parametrize("name", experiments())
def test_every_experiment_is_well_formed(name):
    experiment = experiments()[name]
    for case, config in experiment.configs({}).items():
        instances = Instances(config.scenario(), 1, 0)
        one = next(instances.chunks(1))
        solvers, sweep = labelled(one, config.compare.solvers), plan(one, config.compare.over, config.compare.sweep)
        if sweep is not None:
            largest = next(instances.grown(sweep.largest_sizes(one)).chunks(1))
            assert all(at_point(largest, changes).batch_shape == (1,) for changes in sweep.points.values())
        assert bool(experiment.printed_for(case)) == bool(experiment.printed)
        for solver, numbers in experiment.printed_for(case).items():
            assert solver in solvers and len(numbers) == (1 if experiment.procedure else len(sweep.points))


def test_the_list_covers_all_the_papers(capsys):
    assert main(["reproduce"]) == 0
    assert {line.split("-")[0] for line in capsys.readouterr().out.splitlines()} == {
        "alvarado",
        "jiang",
        "jin",
        "loyka",
        "tran",
        "yang",
    }
    assert main(["reproduce", "tran-table-9"]) == 2 and "unknown experiment" in capsys.readouterr().err


@pytest.mark.parametrize(("name", "printed"), [("tran-table-3.4", "0.013"), ("jin-table-1", "0.9155")])
def test_our_numbers_stand_beside_the_papers(tmp_path, capsys, name, printed):
    assert main(["reproduce", name, "--quick", "--out", str(tmp_path)]) == 0
    assert f"({printed})" in capsys.readouterr().out and f"({printed})" in (tmp_path / name / "report.html").read_text()
    with (tmp_path / name / "reproduction.csv").open() as stream:
        assert printed in {row["paper"] for row in csv.DictReader(stream)}


def ours(tmp_path, name, quantity, **settings):
    """Our numbers and the paper's, by case and solver, from a shortened run of the experiment."""
    changes = {f"compare.{key}": value for key, value in settings.items()}
    reproduce(experiments()[name], tmp_path, changes)
    with (tmp_path / "reproduction.csv").open() as stream:
        rows = [row for row in csv.DictReader(stream) if row["quantity"].startswith(quantity)]
    return {(x["case"], x["solver"]): (float(x["ours"]), float(x["paper"] or "nan")) for x in rows}


def test_loykas_barrier_needs_20_to_40_newton_steps(tmp_path):
    assert 20 <= ours(tmp_path, "loyka-figure-6", "mean steps", channels=16)["", "barrier"][0] <= 40


@pytest.mark.slow
def test_jins_gqmp_reaches_the_better_optimum_at_least_as_often_as_printed(tmp_path):
    shares = ours(tmp_path, "jin-table-1", "share", channels=4)
    assert all(share >= printed for share, printed in shares.values())
    assert shares["", "gqmp"][0] >= shares["", "gradient"][0]


def test_trans_multicast_rates_are_reached_and_two_streams_beat_one(tmp_path):
    solvers = ["newton", {"name": "dca", "max_steps": 150}]
    rates = ours(tmp_path, "tran-table-2.1", "mean value", channels=6, sweep=[20], solvers=solvers)
    two, one = dict.fromkeys(case for case, _ in rates)
    assert all(rates[case, "newton"][0] >= rates[case, "dca"][0] >= rates[case, "dca"][1] for case in (two, one))
    assert rates[two, "newton"][0] > rates[one, "newton"][0]


def test_yangs_robust_design_leaks_far_less_often(tmp_path):
    shares = ours(tmp_path, "yang-figure-3", "share", channels=4, solvers=["sdp", "nonrobust"])
    leaks = {solver: x for (_, solver), (x, _) in shares.items()}
    assert leaks["sdp"] < 0.05 and leaks["nonrobust"] > 0.2


def test_the_papers_numbers_follow_their_points_in_a_changed_sweep(tmp_path):
    changes = {"compare.sweep": [60, 30], "compare.solvers": ["newton", "dca"]}
    notes = reproduce(experiments()["tran-table-2.1"], tmp_path, changes, quick=True)[1]
    assert notes[-1] == "dca ran out of steps, or stalled, in 8 of its 8 runs."
    with (tmp_path / "reproduction.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if (row["case"], row["solver"]) == ("rank 2", "dca")]
    assert {row["point"]: row["paper"] for row in rows} == {"60": "0.3308", "30": ""}
