"""Sweeps over anything, and the same numbers whether they run plainly, resumed or on a cluster."""

import dataclasses
import os
import signal
import subprocess
import sys
import time
import weakref

import distributed
import pytest
import torch

import torchsec as ts
from helpers import close, wiretap
from torchsec.study import compare
from torchsec.study.sweep import at_point

SETTINGS = {"channels": 60, "chunk_size": 8, "sweep": ["0 dB", "20 dB"], "solvers": ["gsvd", "eigenbeams"]}


def scenario(name="demo"):
    return ts.configs.load(name).scenario()


def numbers(comparison):
    groups = [comparison.rows, *comparison.sweep.values()]
    return [repr(dataclasses.replace(row, seconds=0)) for rows in groups for row in rows.values()]


def test_chunks_add_up_to_the_whole():
    whole, parts = (
        compare(wiretap(20), ["newton", "gsvd"], sweep=[], chunk_size=size).rows["gsvd"] for size in (20, 3)
    )
    for name in ("mean", "interval", "mean_gap", "worst_gap", "outage", "instances"):
        assert getattr(parts, name) == pytest.approx(getattr(whole, name), rel=1e-9)


def test_budgets_move_together_in_proportion():
    moved = at_point(wiretap(kind="both"), {"budgets": 3.0})
    close(moved.antenna_power, wiretap(kind="both", power=3.0).antenna_power, 1e-12)


def test_a_size_sweep_nests_its_channels():
    """With common channels another antenna can only help each instance, so even two of them give a monotone curve."""
    for axis, sign in (("Nt", 1), ("Ne", -1)):
        swept = compare(scenario(), ["newton"], channels=2, over=axis, sweep=[1, 2, 3, 4, 5, 6, 7]).sweep
        assert (sign * torch.tensor([at["newton"].mean for at in swept.values()]).diff() > -1e-6).all()


def test_any_field_option_or_several_at_once():
    def means(name, solver, **settings):
        return [
            at[solver].mean
            for at in compare(scenario(name), [solver], channels=2, early_stops=False, **settings).sweep.values()
        ]

    radii = means("robust-relay", "sdp", over="error_re", sweep=[0, 0.1, 5])
    assert radii[0] + 1e-7 > radii[1] > radii[2]
    gains = means("demo", "gsvd", over="h_eve", sweep=["-20 dB", "0 dB"])
    assert gains[0] > gains[1] == means("demo", "gsvd", sweep=[10])[0]
    assert len(set(means("multicast", "learned", over="rank", sweep=[1, 2]))) == 2
    users = means("ofdma-jamming", "no-jamming", over="Q", sweep=[{"Q": 2, "J": 1}, {"Q": 30, "J": 15}])
    assert users[0] < users[1]


def test_a_solver_is_left_out_where_it_does_not_apply(tmp_path):
    comparison = compare(
        scenario("af-relay"), ["newton", "sdr-nullspace"], channels=2, over="K", sweep=[2, 12], early_stops=False
    )
    assert [len(at) for at in comparison.sweep.values()] == [2, 1] and comparison.save(tmp_path)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"over": "antennas", "sweep": [1]}, "unknown field or size 'antennas'.* Nt"),
        ({"over": "Nt"}, "give the values of Nt"),
        ({"over": "Nt", "sweep": [5]}, "Nt=5 is more than the 3 that h_bob has"),
        ({"over": "Nt", "sweep": [1.5]}, "sweep of Nt: expected a whole number"),
        ({"over": "noise", "sweep": [0]}, "must be positive"),
        ({"workers": 0}, "workers: expected a whole number"),
    ],
)
def test_a_bad_sweep_is_named(settings, message):
    with pytest.raises(ts.InputError, match=message):
        compare(wiretap(), ["gsvd"], **settings)


def test_a_change_never_reuses_a_stale_chunk(tmp_path):
    first = compare(scenario(), **SETTINGS, store=tmp_path)
    next(tmp_path.iterdir()).write_text("{")
    again = compare(scenario(), **SETTINGS, store=tmp_path)
    assert (first.reused_chunks, again.reused_chunks) == (0, 23) and numbers(again) == numbers(first)
    model = ts.models.UnrolledDCA(1)
    changes = [{"seed": 1}, {"outage": 1.0}, {"solvers": [model]}, {"solvers": [model]}]
    changes += [{"solvers": [{"name": "dca", "steps": steps}]} for steps in (1, 2)]
    for change in changes:
        assert compare(scenario(), **SETTINGS | {"channels": 8} | change, store=tmp_path).reused_chunks == 0
        model.log_relaxation.data += 0.1
    assert compare(ts.configs.load("demo").scenario({"noise": 2}), **SETTINGS, store=tmp_path).reused_chunks == 0


def test_a_killed_run_resumes_and_loses_nothing(tmp_path):
    words = [
        "compare",
        "demo",
        "--solvers=gsvd,eigenbeams",
        "--channels=400",
        "--sweep=0dB",
        "--set=compare.chunk_size=4",
    ]
    process = subprocess.Popen([sys.executable, "-m", "torchsec", *words, "--out", tmp_path])
    while len(list(tmp_path.glob("chunks/*.json"))) < 5:
        assert process.poll() is None
        time.sleep(0.01)
    process.kill()
    assert process.wait() == -signal.SIGKILL
    settings, kept = (
        SETTINGS | {"channels": 400, "chunk_size": 4, "sweep": [1]},
        len(list(tmp_path.glob("chunks/*.json"))),
    )
    resumed = compare(scenario(), **settings, store=tmp_path / "chunks", device="cpu")
    assert resumed.reused_chunks == kept < 200 and numbers(resumed) == numbers(compare(scenario(), **settings))


def test_a_cluster_that_loses_a_worker_gives_the_same_numbers():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        victims = list(client.run(os.getpid).values())[:1]

        def kill_midway(_, share):
            if share > 0.4 and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        spread = compare(scenario(), **SETTINGS, workers=cluster.scheduler_address, progress=kill_midway)
        stated = {"channels": 6, "chunk_size": 2, "sweep": ["0 dB", "10 dB"], "solvers": ["quasi-newton"]}
        on_cluster = compare(scenario("secrecy-efficiency"), **stated, workers=cluster.scheduler_address)
    assert numbers(on_cluster) == numbers(compare(scenario("secrecy-efficiency"), **stated))
    assert not victims and numbers(spread) == numbers(compare(scenario(), **SETTINGS))


def test_finished_chunks_leave_memory():
    alive, most = weakref.WeakSet(), []

    def watched(problem):
        alive.add(problem)
        most.append(len(alive))
        return ts.solve(problem, "isotropic")

    compare(scenario(), [watched], channels=200, chunk_size=4, sweep=[])
    assert len(most) >= 50 and max(most) <= 3
