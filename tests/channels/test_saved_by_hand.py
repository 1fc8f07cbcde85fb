"""Scripts, Octave's text, MATLAB's objects, and one antenna's rows. The files in octave/ were written by Octave 7."""

import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

import torchsec as ts
from helpers import randn
from torchsec.channels import read_array, read_problem
from torchsec.cli import main

pytestmark = pytest.mark.filterwarnings("error")
M = np.array([[1 + 2j, 3 - 1j], [0.5j, -2], [4, 1 + 1j]])
OCTAVE = Path(__file__).parent / "octave"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(text, steps=""):
    Path("h.txt").write_text(text)
    return read_array("h.txt" + steps)


@pytest.mark.parametrize(
    "text",
    [
        "H = [1+2i, 3-1i; 0.5i, -2; 4, 1+1i];",
        "% channel 2\nclear all; close all;\nH = [ 1+2i 3-1i % first\n 0.5i -2\n 4 1 + 1i ];\n",
        "H = ...\n [1+2i, ...\n 3-1i; ... next\n 0.5i, -2;\n 4, 1+1i]",
        "[1+2i 3-1i; 0.5i -2; 4 1+1i]",
        "H = [1+2i 0.5i 4; 3-1i -2 1+1i].';",
        "H = 0.5 * [2-4i -1i 8; 6+2i -4 2-2i]';",
        "import numpy as np\nH = np.array([[1+2j, 3-1j],\n   [0.5j, -2], [4, 1 + 1j]], dtype=np.complex128)\n",
        "torch.tensor([[2+4j, 6-2j], [1j, -4], [8, 2+2j]]) / 2",
        repr(M),
        str(M),
        str(M.tolist()),
    ],
)
def test_a_matrix_from_a_script(text):
    np.testing.assert_array_equal(read(text), M)


def test_several_variables_and_more_axes_in_a_script():
    text = "P = 10; Hb = [1 2; 3 4];\nHe = [5 6];\nG = randn(2, 2);"
    assert [read(text, f":{x}").tolist() for x in ("P", "Hb", "He")] == [[[10]], [[1, 2], [3, 4]], [[5, 6]]]
    cube = randn(2, 3, 9).numpy().round(3)
    for printed in (repr(cube), str(cube)):
        np.testing.assert_array_equal(read(printed), cube)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("H = [1 2; 3];", "row 2 has 1 entries"),
        ("H = [1 2; 3 4] / sqrt(2);", "line 1: .* is not evaluated"),
        ("H = [1 2; 3 4] + 1i*[5 6; 7 8];", "line 1"),
        ("H = [1 2; 3 4];\nH(1, 1) = 5;", "line 2"),
        ("H = [1 2; 3 4];\nH = [5 6];", "line 2: gives H a second time"),
        ("H = [1 2\n3 4", "line 1"),
        (str(np.ones((50, 50))), "leaves entries out"),
        (str(np.ones(5000)), "leaves entries out"),
        ("0\n(1+2j)\n0.5j\n", "@header"),
        ("0\n1.5\n2.5\n", "@header"),
        ("0,1\n(1+2j),(3+0j)\n", "@header"),
        ("H: 1 2\nnext\n3 4\n5 6\n", "line 1: .* may be a row"),
        (",1,2.5\n3,4,5\n", "line 1, column 1: is empty"),
    ],
)
def test_no_number_is_lost_in_silence(text, message):
    with pytest.raises(ts.InputError, match=message):
        read(text)


def test_a_title_with_a_number_is_skipped_aloud():
    with pytest.warns(UserWarning, match="Skipped line 1"):
        assert read("Measured in room 12\n1.5 2 3\n").tolist() == [[1.5, 2, 3]]
    assert read("0\n1.5\n2\n", "@header").tolist() == [[1.5], [2]]


@pytest.mark.parametrize(
    ("name", "expected"),
    {
        "H": (np.arange(1, 13) + 1j * np.arange(12, 0, -1)).reshape(2, 3, 2, order="F"),
        **dict.fromkeys(["M", "s.link.H", "single_M"], M),
        **dict.fromkeys(["c", "a.H"], np.stack([M, 2 * M])),
        "P": [[10]],
        "z": [[2 - 1j]],
        "r": [[0, 2, 4, 6]],
        "D": np.eye(2),
        "S": [[0, 5], [6j, 0]],
        "k": [[1, 2, 3], [4, 5, 6]],
    }.items(),
)
def test_octaves_text(name, expected):
    np.testing.assert_array_equal(read_array(f"{OCTAVE}/workspace.txt:{name}"), expected, strict=False)
    assert read_array(f"{OCTAVE}/workspace.txt:{name}").shape == np.shape(expected)


def test_version_4_and_files_that_are_cut_short():
    np.testing.assert_array_equal(read_array(f"{OCTAVE}/version4.mat:M"), M)
    Path("cut.mat").write_bytes((OCTAVE / "version4.mat").read_bytes()[:60])
    whole = (OCTAVE / "workspace.txt").read_text()
    Path("cut.txt").write_text(whole[: whole.index("(5,8)")])
    for source, message in (
        ("cut.mat:M", "cut short"),
        ("cut.txt:H", "cut short"),
        (f"{OCTAVE}/workspace.txt:note", "string"),
    ):
        with pytest.raises(ts.InputError, match=message):
            read_array(source)


def tagged(kind, content):
    return struct.pack("<2I", kind, len(content)) + content.ljust(-(-len(content) // 8) * 8, b"\0")


def matrix(code, *parts):
    return tagged(14, tagged(6, struct.pack("<2I", code, 0)) + b"".join(parts))


def test_objects_spoil_only_themselves():
    def opaque(name):
        handle = matrix(
            13, tagged(5, struct.pack("<2i", 2, 1)), tagged(1, b""), tagged(6, struct.pack("<2I", 0xDD000000, 2))
        )
        return matrix(17, tagged(1, name), tagged(1, b"MCOS"), tagged(1, b"datetime"), handle)

    scipy.io.savemat("w.mat", {"H": M}, do_compression=True)
    whole = Path("w.mat").read_bytes()
    cell = matrix(1, tagged(5, struct.pack("<2i", 1, 1)), tagged(1, b"boxed"), opaque(b""))
    Path("w.mat").write_bytes(whole[:128] + opaque(b"when") + cell + whole[128:])
    with h5py.File("w73.mat", "w") as file:
        file["H"], file["when"] = M, np.array([[0xDD000000, 2]], np.uint32)
        file["when"].attrs.update(MATLAB_class=np.bytes_("datetime"))
    for name in ("w.mat", "w73.mat"):
        np.testing.assert_array_equal(read_array(f"{name}:H"), M)
        with pytest.raises(ts.InputError, match="is a MATLAB datetime"):
            read_array(f"{name}:when")
    with pytest.raises(ts.InputError, match="is a MATLAB object"):
        read_array("w.mat:boxed")


def saved(suffix, **arrays):
    if suffix == "csv":
        for name, array in arrays.items():
            np.savetxt(f"{name}.csv", array, delimiter=",")
        return {name: f"{name}.csv" for name in arrays}
    scipy.io.savemat("h.mat", arrays) if suffix == "mat" else np.savez("h.npz", **arrays)
    return dict.fromkeys(arrays, f"h.{suffix}")


@pytest.mark.parametrize(
    ("suffix", "order"), [("mat", "last"), ("npz", "last"), ("csv", "last"), ("npz", "first"), ("csv", "first")]
)
def test_one_row_for_each_realisation(suffix, order):
    bob, eve, fixed = randn(7, 4).numpy(), randn(7, 4, seed=1).numpy(), randn(2, 4, seed=2).numpy()
    turned = np.transpose if order == "last" else np.asarray
    problem = read_problem(
        "mimo-wiretap", **saved(suffix, h_bob=turned(bob), h_eve=turned(eve)), power=1, realisations=order
    )
    assert np.array_equal(problem.h_bob, bob[:, None]) and np.array_equal(problem.h_eve, eve[:, None])
    if order == "last":
        problem = read_problem("mimo-wiretap", **saved(suffix, h_bob=bob.T, h_eve=fixed), power=1, realisations=order)
        assert np.array_equal(problem.h_bob, bob[:, None]) and (problem.h_eve.numpy() == fixed).all()


def test_rows_at_other_ranks():
    h = randn(7, 3, 4).numpy()
    scipy.io.savemat("all.mat", {"first": h, "last": np.moveaxis(h, 0, -1)})
    for order, index in (("first", "[:,{}]"), ("last", "[{}]")):
        rows = {name: f"all.mat:{order}" + index.format(k) for k, name in enumerate(("h_bob", "h_eve"))}
        assert np.array_equal(read_problem("mimo-wiretap", **rows, power=1, realisations=order).h_eve, h[:, 1:2])
        assert np.array_equal(
            read_problem(
                "broadcast", h=f"all.mat:{order}" + "[...,None,:]" * (order == "first"), power=1, realisations=order
            ).h,
            h[:, :, None],
        )
        many = read_problem(
            "mimo-wiretap", h_bob=f"all.mat:{order}", h_eve="all.mat:first[0]", power=1, realisations=order
        )
        assert many.batch_shape == (7,) and (many.h_eve.numpy() == h[0]).all()
    for suffix, vector in (("npz", h[0, 0]), ("mat", h[0, :1].T)):
        with pytest.warns(UserWarning, match=r"axes of length 1.*\[Nt\]"):
            problem = read_problem("mimo-wiretap", **saved(suffix, h_bob=vector, h_eve=h[1]), power=1)
        assert np.array_equal(problem.h_bob, h[0, :1])


def test_a_doubtful_reading_is_said_aloud():
    rows = randn(200, 4).numpy()
    with pytest.warns(UserWarning, match="1 instance of .*Nb=200.*--realisations"):
        read_problem("mimo-wiretap", **saved("npz", h_bob=rows, h_eve=rows), power=1)
    with pytest.warns(UserWarning, match="one transmit antenna"):
        read_problem("mimo-wiretap", **saved("mat", h_bob=rows, h_eve=rows), power=1, realisations="first")


@pytest.mark.parametrize("relays", [10, 70])
@pytest.mark.sampled(2)
def test_compare_reads_what_solve_reads_though_a_config_has_the_problems_name(relays, capsys):
    sources = saved(
        "npz",
        h_sr=randn(2, relays).numpy(),
        h_rd=randn(2, relays, seed=1).numpy(),
        h_re=randn(2, 1, relays, seed=2).numpy(),
    )
    flags = [f"--{name.replace('_', '-')}={source}" for name, source in sources.items()]
    assert main(["compare", "af-relay", *flags, "--source-power=5", "--power=50", "--solvers=newton", "--sweep="]) == 0
    expected = ts.solve(read_problem("af-relay", **sources, source_power=5, power=50)).value.mean()
    assert f"{expected:#.6g}" in capsys.readouterr().out
