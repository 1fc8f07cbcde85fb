"""Every form of file gives the clean array, or a message that names the cause."""

import pickle
import struct
import zipfile
import zlib

import h5py
import hdf5storage
import numpy as np
import pytest
import safetensors.torch
import scipy.io
import scipy.sparse
import torch
from hypothesis import assume, given
from hypothesis import strategies as st

import torchsec as ts
from helpers import first_configs, randn
from torchsec.channels import from_deepmimo, from_sionna, read_array, read_problem
from torchsec.core.registry import ENTRIES

H = randn(5, 2, 3).numpy()


def cells(*arrays):
    boxed = np.empty((1, len(arrays)), dtype=object)
    for index, array in enumerate(arrays):
        boxed[0, index] = array
    return boxed


class Payload:
    def __reduce__(self):
        return open, ("payload-ran", "w")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    np.save(folder / "h.npy", np.asfortranarray(H))
    np.save(folder / "a:b[1].npy", H)
    np.save(folder / "real.npy", H.real)
    np.save(folder / "imag.npy", H.imag)
    np.save(folder / "pairs.npy", np.stack([H.real, H.imag], -1))
    np.save(folder / "objects.npy", np.array([Payload()]))
    np.savez(folder / "one.npz", x=H)
    np.savez_compressed(folder / "named.npz", h_bob=H, other=[1])
    torch.save(torch.tensor(H).requires_grad_(), folder / "h.pt")
    torch.save({"run": {"h": torch.tensor(H).conj()}, "rows": list(torch.tensor(H))}, folder / "nested.pt")
    torch.save({"h": Payload()}, folder / "code.pt")
    (folder / "code.pkl").write_bytes(pickle.dumps(Payload()))
    safetensors.torch.save_file({"h_re": torch.tensor(H.real), "h_im": torch.tensor(H.imag)}, folder / "h.safetensors")
    with h5py.File(folder / "h.h5", "w") as file:
        file["run/h"], file["outside"] = H, h5py.ExternalLink("other.h5", "/x")
    variables = {
        "H": H,
        "Hr": H.real,
        "Hi": H.imag,
        "P": np.array([[2.0]]),
        "name": "text",
        "last": H.transpose(1, 2, 0),
    }
    variables |= {"s": {"link": {"H": H}, "parts": {"real": H.real, "imag": H.imag}}}
    variables |= {"c": cells(*H), "ragged": cells(H[0], H[1], H[2, :1])}
    records = np.array([[(x,) for x in H]], dtype=[("H", object)])
    scipy.io.savemat(
        folder / "v5.mat", variables | {"r": records, "sparse": scipy.sparse.csc_array(H[0])}, do_compression=True
    )
    hdf5storage.savemat(str(folder / "v73.mat"), variables | {"r": records}, store_python_metadata=False)
    return folder


@pytest.fixture(autouse=True)
def inside(folder, monkeypatch):
    monkeypatch.chdir(folder)


MATLAB = ["H", "Hr+1j*Hi", "s.link.H", "s.parts", "c", "r.H", "last@2,0,1", "H[:, [0, 1]]", "H[None][0, ...]"]


@pytest.mark.parametrize(
    "source",
    [
        *("h.npy", "a:b[1].npy", "one.npz", "one.npz:x", "real.npy+1j*imag.npy", "pairs.npy[...,0]+1j*[...,1]"),
        *("h.pt", "nested.pt:run.h@conj", "nested.pt:rows", "h.safetensors:h", "h.h5:run/h", "h.h5:/run/h"),
        *(f"{version}.mat:{name}" for version in ("v5", "v73") for name in MATLAB),
    ],
)
def test_every_form_gives_the_same_array(source):
    np.testing.assert_array_equal(read_array(source), H)


@pytest.mark.parametrize("version", ["v5", "v73"])
def test_parts_of_cells_and_arrays(version):
    np.testing.assert_array_equal(read_array(f"{version}.mat:ragged[:2]"), H[:2])
    np.testing.assert_array_equal(read_array(f"{version}.mat:ragged[2]"), H[2, :1])
    np.testing.assert_array_equal(read_array(f"{version}.mat:H[0, :, [2, 0]]"), H[0][:, [2, 0]])
    np.testing.assert_array_equal(read_array("v5.mat:sparse"), H[0])


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("missing.npy", "missing.npy: no such file"),
        ("missing.mat:H[0]", "missing.mat: no such file"),
        ("10dBx", "neither a number"),
        ("v5.mat", r"name a variable.* H \(5, 2, 3\)"),
        ("v73.mat:G", r"has no variable 'G'; it holds H \(5, 2, 3\)"),
        ("named.npz:H", r"has no variable 'H'; it holds h_bob \(5, 2, 3\)"),
        ("h.npy:H", "one unnamed array"),
        *((f"{x}.mat:ragged", r"ragged\[2\] has shape \(1, 3\), but the first has \(2, 3\)") for x in ("v5", "v73")),
        *((f"{x}.mat:name", "name holds text") for x in ("v5", "v73")),
        ("v5.mat:s", "s is a struct.* link"),
        ("v5.mat:H[9]", r"cannot take \[9\] of shape \(5, 2, 3\)"),
        ("v5.mat:H[open('x')]", "cannot take"),
        ("v5.mat:H@0,1", "expected each axis"),
        ("v5.mat:H@flip", "unknown step '@flip'"),
        ("v5.mat:Hr+1j*P", "of one shape"),
        ("h.h5:outside", "has no variable 'outside'"),
        ("objects.npy", "never loaded"),
        ("code.pt", "never unpickled"),
        ("code.pkl", "is not text, nor"),
    ],
)
def test_bad_sources_name_the_field_and_the_cause(source, message, folder):
    with pytest.raises(ts.InputError, match=f"h_bob: .*{message}"):
        read_problem("mimo-wiretap", h_bob=source, h_eve="h.npy", power=1)
    assert not (folder / "payload-ran").exists()


@pytest.mark.parametrize(
    "source", ["h.npy", "one.npz", "h.pt", "h.safetensors:h", "h.h5:run/h", "v5.mat:H", "v73.mat:H"]
)
@pytest.mark.parametrize("share", [0.0, 0.1, 0.5, 0.98])
def test_a_truncated_file_is_refused(source, share, folder):
    content = (folder / source.partition(":")[0]).read_bytes()
    (folder / f"cut-{source.partition(':')[0]}").write_bytes(content[: int(share * len(content))])
    with pytest.raises(ts.InputError, match=r"cut short|is empty|nor a whole"):
        read_array(f"cut-{source}")


def test_a_huge_declared_size_is_refused_before_it_is_read(folder, monkeypatch):
    header = {"descr": "<c16", "fortran_order": False, "shape": (10**6, 10**6)}
    with (folder / "huge.npy").open("wb") as stream:
        np.lib.format.write_array_header_1_0(stream, header)
    with zipfile.ZipFile("huge.npz", "w") as archive:
        archive.write("huge.npy")
    with h5py.File("huge.h5", "w") as file:
        file.create_dataset("x", (10**6, 10**6), float, chunks=(10, 10))
    torch.save(torch.zeros(1).expand(10**6, 10**6), "huge.pt")
    scipy.io.savemat("huge.mat", {"c": cells(H)})
    whole = (folder / "huge.mat").read_bytes()
    packed = zlib.compress(struct.pack("<II", 14, 2**32 - 8) + whole[136:])
    (folder / "huge.mat").write_bytes(whole[:128] + struct.pack("<II", 15, len(packed)) + packed)
    for suffix in ("npy", "npz", "h5", "pt", "mat"):
        with pytest.raises(ts.InputError, match=r"past the limit of 2.15e\+09; set TORCHSEC_MAX_BYTES"):
            read_array(f"huge.{suffix}")
    monkeypatch.setenv("TORCHSEC_MAX_BYTES", "100")
    with pytest.raises(ts.InputError, match="declares 480 bytes"):
        read_array("h.npy")


@given(
    form=st.sampled_from(["{}{:+}i", "{}{:+}j", "({}{:+}j)", "spaced"]),
    delimiter=st.sampled_from([",", ", ", ";", "\t", " ", "   "]),
    decimal=st.sampled_from(".,"),
    top=st.sampled_from(["", "Channel 3, taken on 2024-05-01\n", "a,b,c\n", "# µ\n\n", "sep=;\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r\n\r\n", "\r"]),
    scale=st.sampled_from([1, 1e-7]),
)
def test_text_as_people_save_it(folder, form, delimiter, decimal, top, encoding, end, scale):
    def cell(x):
        text = f"{x.real} {'+-'[x.imag < 0]} {abs(x.imag)}i" if form == "spaced" else form.format(x.real, x.imag)
        return f'"{text.replace(".", ",")}"' if decimal == "," == delimiter[0] else text.replace(".", decimal)

    rows = end.join(delimiter.join(map(cell, row)) for row in (scale * H[0]).tolist())
    (folder / "m.txt").write_bytes((top + rows + end).encode(encoding))
    np.testing.assert_array_equal(read_array("m.txt"), scale * H[0])


@pytest.mark.parametrize(
    ("text", "steps", "expected"),
    [
        (",0,1\n0,1.5,2\n1,3,4\n", "", [[1.5, 2], [3, 4]]),
        ("x;a;b\nrow one;1,5;2\nrow two;3;4\n;;\n", "", [[1.5, 2], [3, 4]]),
        ("[1.5 2;\n 3 4];", "", [[1.5, 2], [3, 4]]),
        ("1,5\n2,5\n", "@decimal-comma", [[1.5], [2.5]]),
        ("1,5\n2,5\n", "@decimal-point", [[1, 5], [2, 5]]),
        ("0,1\n1.5,2\n", "@header", [[1.5, 2]]),
        ("−1D-2,i,1+-2j,\n", "", [[-0.01, 1j, 1 - 2j]]),
        ("1,5\n2,5\n", "", "line 1: the commas in '1,5' may separate columns or decimals"),
        ("0,1\n1.5,2\n", "", "line 1: may number the columns"),
        ("1.5,2\n3\n", "", "line 2, column 2: is empty"),
        ("1 2\n3\n", "", "line 2: has 1 entries"),
        ("1.5,2,3\n3,x,4\n", "", "line 2, column 2: 'x' is not a number"),
        ("1.5,2o,3\n3,1,4\n", "", "line 1, column 2: '2o' is not a number"),
        ("n/a,2,3\n3.5,1,4\n", "", "line 1, column 1: 'n/a' is not a number"),
        ("1,2.5\n#DIV/0!,1\n", "", "line 2, column 1: "),
        ("1.5,(2.5)\n", "", "is not a number"),
        ("x,1,2\n3.5,1,4\n", "@header", [[3.5, 1, 4]]),
        ("1 +2i\n3 +4i\n", "", "is one number or two"),
        ("1,234.5;2\n", "", "is not a number"),
        ("just words\n", "", "no row of numbers"),
    ],
)
def test_tables_and_their_doubts(folder, text, steps, expected):
    (folder / "t.csv").write_text(text)
    if isinstance(expected, str):
        with pytest.raises(ts.InputError, match=expected):
            read_array("t.csv" + steps)
    else:
        np.testing.assert_array_equal(read_array("t.csv" + steps), expected)


def as_matlab_saves(array):
    while array.ndim > 2 and array.shape[-1] == 1:
        array = array[..., 0]
    return array.reshape(-1, 1) if array.ndim < 2 else array


def matlab(path, last, **arrays):
    scipy.io.savemat(path, {name: as_matlab_saves(np.moveaxis(x, 0, -1) if last else x) for name, x in arrays.items()})
    return dict.fromkeys(arrays, path)


@pytest.mark.parametrize("last", [False, True])
@pytest.mark.parametrize("name", ENTRIES)
def test_every_field_of_every_problem_from_a_file(name, last):
    config = first_configs()[name]
    problem = config.scenario().sample(7)
    sources = matlab("all.mat", last, **{field: x.numpy() for field, x in problem.field_tensors().items()})
    read = read_problem(name, **sources, **problem.option_values)
    assert all(torch.equal(getattr(read, field), x) for field, x in problem.field_tensors().items())


@given(sizes=st.tuples(*[st.integers(1, 3)] * 3), count=st.sampled_from([1, 2, 3, 100]), last=st.booleans())
def test_a_reading_is_right_or_asks_and_the_option_settles_it(folder, sizes, count, last):
    h_bob, h_eve = (randn(count, rows, sizes[2], seed=rows).numpy() for rows in sizes[:2])
    # One pair of matrices of the same shape is saved exactly as rows with their realisations last are.
    assume(count > 1 or not last or sizes[0] != sizes[1])
    sources = matlab(str(folder / "any.mat"), last, h_bob=h_bob, h_eve=h_eve)
    settled = read_problem("mimo-wiretap", **sources, power=1, realisations="last" if last else "first").flatten()
    assert np.array_equal(settled.h_bob, h_bob) and np.array_equal(settled.h_eve, h_eve)
    # A few realisations of one antenna are saved exactly as one matrix is.
    if (sizes[2] > 1 or last or count == 100) and count > 1:
        try:
            assert np.array_equal(read_problem("mimo-wiretap", **sources, power=1).h_bob, h_bob)
        except ts.InputError as error:
            assert "--realisations first, last or none" in str(error)


def test_doubts_about_axes_name_each_reading():
    square = matlab("square.mat", True, h_bob=randn(9, 4, 4).numpy(), h_eve=randn(9, 4, 4).numpy())
    with pytest.raises(ts.InputError, match=r"4 instances of Nt=9.*\(first\).*; or 9 instances of Nt=4.*\(last\)"):
        read_problem("mimo-wiretap", **square, power=1)
    with pytest.raises(ts.InputError, match=r"as v5.mat:H\[:,0\]\[batch,Nt\]"):
        read_problem("mimo-wiretap", h_bob="v5.mat:H[:,0]", h_eve="v5.mat:H", power=1)
    with pytest.raises(ts.InputError, match=r"disagree: h_bob in v5.mat:H, of shape \(5, 2, 3\) for \[Nb, Nt\]"):
        read_problem("mimo-wiretap", h_bob="v5.mat:H", h_eve="square.mat:h_eve", power=1)


def test_files_of_both_orders_and_single_matrices_fit():
    mixed = read_problem("mimo-wiretap", h_bob="named.npz", h_eve="v73.mat:last", power="v5.mat:P")
    assert np.array_equal(mixed.h_eve, H) and mixed.power.tolist() == [2] * 5
    assert read_problem("mimo-wiretap", h_bob="h.npy", h_eve="v5.mat:c[0]", power="3 dB").batch_shape == (5,)
    assert (
        read_problem("mimo-wiretap", h_bob="h.npy[:,:1]", h_eve="h.npy[:,1:]", antenna_power="1, 2, 0dB").sizes["Nb"]
        == 1
    )
    np.savetxt("points.txt", [1j, -1j])
    assert read_problem("point-to-point", h="h.npy", power=1, constellation="points.txt").constellation.tolist() == [
        1j,
        -1j,
    ]
    with pytest.raises(ts.InputError, match="power: expected one number"):
        read_problem("mimo-wiretap", h_bob="h.npy", h_eve="h.npy", power="1,5")


def test_sionnas_layout_keeps_what_each_antenna_receives():
    response, sent = randn(2, 3, 2, 1, 4, 5, 6), randn(2, 1, 4, 5, 6, seed=1)
    received = (response * sent[:, None, None]).sum((3, 4))
    ours = from_sionna(response) @ sent[:, 0].permute(0, 2, 3, 1)[..., None, :, None]
    torch.testing.assert_close(ours[..., 0].permute(0, 3, 4, 1, 2), received)
    np.testing.assert_array_equal(
        from_sionna((response[0].real.numpy(), response[0].imag.numpy())), from_sionna(response)[0]
    )
    with pytest.raises(ts.InputError, match="transmitter: the channel has 2"):
        from_sionna(response.expand(-1, -1, -1, 2, -1, -1, -1))


def test_deepmimos_blocked_users_are_dropped():
    channel = randn(4, 2, 3, 5).numpy()
    channel[1] = 0
    np.save("deep.npy", channel)
    with pytest.warns(UserWarning, match=r"Dropped 1 of 4 .*\(1\)"):
        np.testing.assert_array_equal(read_array("deep.npy@deepmimo[4, 1]"), channel[2, :, :, 4])
    np.testing.assert_array_equal(read_array("deep.npy@deepmimo-all[4, 2]"), channel[2, :, :, 4])
    assert from_deepmimo(channel, keep_blocked=True).shape == (5, 4, 2, 3)
    with pytest.raises(ts.InputError, match="every user's channel is zero"):
        from_deepmimo(0 * channel)
