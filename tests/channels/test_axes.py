"""No axis is invented in silence, and the user can name them."""

import warnings

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

import torchsec as ts
from helpers import randn
from torchsec.channels import read_array, read_problem
from torchsec.core.errors import ReadingWarning

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def drawn(*shape, seed=0):
    return randn(*shape, seed=seed).numpy()


def saved(suffix="mat", **arrays):
    if suffix == "csv":
        for name, array in arrays.items():
            np.savetxt(f"{name}.csv", array, delimiter=",")
        return {name: f"{name}.csv" for name in arrays}
    scipy.io.savemat("h.mat", arrays) if suffix == "mat" else np.savez("h.npz", **arrays)
    return {name: f"h.{suffix}:{name}" for name in arrays}


@pytest.mark.parametrize("suffix", ["mat", "npz", "csv"])
@pytest.mark.parametrize(("bob", "eve"), [((3, 4), (1, 5)), ((3, 4), (3, 5)), ((2, 4), (4, 2)), ((5, 3), (5, 2))])
def test_sizes_that_disagree_name_both_files(suffix, bob, eve):
    sources = saved(suffix, h_bob=drawn(*bob), h_eve=drawn(*eve))
    words = rf"{sources['h_bob']}.* has Nt={bob[1]}, but .*{sources['h_eve']}.* has Nt={eve[1]}.*as in \S+\[\w+,\w+"
    with pytest.raises(ts.InputError, match=words):
        read_problem("mimo-wiretap", **sources, power=1)


def test_a_stack_of_eavesdroppers_shows_its_remedy():
    eves = drawn(2, 5, 4)
    sources = saved(h_bob=drawn(2, 5), h_eve=eves)
    with pytest.raises(ts.InputError, match=r"as in h\.mat:h_eve\[Ne,Nt,K\]"):
        read_problem("artificial-noise-wiretap", **sources, power=1)
    problem = read_problem("artificial-noise-wiretap", **sources | {"h_eve": "h.mat:h_eve[Ne,Nt,K]"}, power=1)
    assert np.array_equal(problem.h_eve, eves.transpose(2, 0, 1))


def test_a_stack_that_fits_either_way_warns():
    with pytest.warns(ReadingWarning, match=r"h_eve\[Ne,Nt,K\]"):
        read_problem("artificial-noise-wiretap", **saved(h_bob=drawn(2, 4), h_eve=drawn(2, 4, 4)), power=1)
    with pytest.warns(ReadingWarning, match=r"h\[Nr,Nt,I\]"):
        read_problem("broadcast", **saved(h=drawn(2, 6, 3)), power=1)


def test_a_matrix_for_three_axes_is_not_guessed():
    with pytest.raises(ts.InputError, match=r"can be read in \d ways.*h\[I,Nt\]"):
        read_problem("broadcast", **saved(h=drawn(3, 4)), power=1)
    assert read_problem("broadcast", h="h.mat:h[I,Nt]", power=1).sizes == {"I": 3, "Nr": 1, "Nt": 4}


@pytest.mark.parametrize("antennas", [1, 3])
@pytest.mark.parametrize(("suffix", "form"), [("mat", (-1, 1)), ("mat", (1, -1)), ("npz", (-1,)), ("csv", (-1, 1))])
def test_vectors_serve_links_with_one_antenna(suffix, form, antennas):
    true = {"h_bob": (1, antennas), "h_eve": (1, antennas), "h_ris": (90, antennas)}
    true = {x: drawn(*shape, seed=len(x)) for x, shape in (true | {"h_ris_bob": (1, 90), "h_ris_eve": (1, 90)}).items()}
    sources = saved(suffix, **{name: x.reshape(form) if 1 in x.shape else x for name, x in true.items()})
    with warnings.catch_warnings(record=True, action="always") as said:
        problem = read_problem("ris-wiretap", **sources, power=1)
    assert all(np.array_equal(getattr(problem, name), x) for name, x in true.items())
    assert len(said) == (form != (1, -1) or antennas == 1)


def test_columns_that_fit_as_they_stand_are_questioned():
    sources = saved(h_bob=drawn(4, 1), h_eve=drawn(4, 1))
    with pytest.warns(ReadingWarning, match=r"Nt=1.*h_bob\[Nt\] and h\.mat:h_eve\[Nt\]"):
        read_problem("mimo-wiretap", **sources, power=1)
    assert read_problem("mimo-wiretap", **{k: f"{x}[Nt]" for k, x in sources.items()}, power=1).sizes["Nt"] == 4


def test_many_rows_become_instances_aloud():
    with pytest.warns(ReadingWarning, match="200 instances of Nt=1"):
        read_problem("mimo-wiretap", **saved(h_bob=drawn(200, 2), h_eve=drawn(200, 3)), power=1)


@given(
    order=st.permutations(range(4)), sizes=st.tuples(*[st.integers(1, 3)] * 4), suffix=st.sampled_from(["mat", "npz"])
)
def test_named_axes_give_the_array_in_any_order(order, sizes, suffix):
    h = drawn(*sizes)
    stored = h.transpose(order)
    while suffix == "mat" and stored.ndim > 2 and stored.shape[-1] == 1:
        stored = stored[..., 0]
    names = ", ".join(("batch", "I", "Nr", "Nt")[k] for k in order)
    problem = read_problem("broadcast", h=f"{saved(suffix, h=stored)['h']}[{names}]@conj", power=1)
    assert np.array_equal(problem.h, h.conj())


@pytest.mark.parametrize(
    ("steps", "words"),
    [
        ("[Nr,Nx]", "unknown axis 'Nx'"),
        ("[Nt,Nt]", "named 2 times"),
        ("[Nt]", r"shape \(2, 3\)"),
        ("[Nr,Nt][0]", "last"),
    ],
)
def test_bad_names(steps, words):
    with pytest.raises(ts.InputError, match=words):
        read_problem("point-to-point", h=saved(h=drawn(2, 3))["h"] + steps, power=1)


def cells(items):
    boxed = np.empty((1, len(items)), object)
    for index, item in enumerate(items):
        boxed[0, index] = item
    return boxed


def test_deepmimos_matlab_cells():
    h = drawn(2, 3, 2, 4, 5)
    stations = [{"user": cells([{"channel": x} for x in station])} for station in h]
    flat = {"user": cells([{"channel": x[..., 0]} for x in h[0]])}
    scipy.io.savemat("h.mat", {"two": cells(stations), "one": cells(stations[:1]), "flat": cells([flat])})
    assert np.array_equal(read_array("h.mat:one.user.channel@deepmimo"), h[0].transpose(3, 0, 1, 2))
    assert np.array_equal(read_array("h.mat:two[1].user.channel@deepmimo"), h[1].transpose(3, 0, 1, 2))
    for name, words in (("two", "2 base stations"), ("flat", r"may be \[Nr, Nt\] or")):
        with pytest.raises(ts.InputError, match=words):
            read_array(f"h.mat:{name}.user.channel@deepmimo")
