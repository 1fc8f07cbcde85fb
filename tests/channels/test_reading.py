import numpy as np
import pytest
import scipy.io

import torchsec as ts
from helpers import randn
from torchsec.channels.reading import read_field

FIELDS = ts.problems.MimoWiretap.fields
CHANNEL = randn(5, 2, 3).numpy()


@pytest.fixture
def read(tmp_path):
    np.save(tmp_path / "h.npy", np.asfortranarray(CHANNEL))
    np.save(tmp_path / "a:b.npy", CHANNEL)
    np.save(tmp_path / "objects.npy", np.array([{}]))
    np.savez(tmp_path / "one.npz", x=CHANNEL)
    np.savez_compressed(tmp_path / "named.npz", h_bob=CHANNEL, other=[1])
    cells = np.array([np.ones(2), np.ones(3)], dtype=object)
    scipy.io.savemat(
        tmp_path / "all.mat", {"H": CHANNEL, "P": 2.0, "row": [1, 2, 3], "cells": cells}, do_compression=True
    )
    (tmp_path / "new.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    (tmp_path / "text.csv").write_text("1,2")
    for name in ("h.npy", "one.npz", "all.mat"):
        (tmp_path / f"cut-{name}").write_bytes((tmp_path / name).read_bytes()[:300])
    return lambda name, text: read_field(name, FIELDS[name], text, tmp_path)


@pytest.mark.parametrize("text", ["h.npy", "a:b.npy", "one.npz", "one.npz:x", "named.npz", "all.mat:H"])
def test_every_format_gives_the_same_array(read, text):
    np.testing.assert_array_equal(read("h_bob", text), CHANNEL)


def test_numbers_and_matlab_vectors(read):
    assert read("power", "20dB") == 100 and read("antenna_power", "1, 10dB") == [1, 10]
    assert read("power", "all.mat:P").shape == () and read("antenna_power", "all.mat:row").shape == (3,)
    assert read("h_bob", "all.mat:row").shape == (1, 3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("missing.npy", "no such file"),
        ("10dBx", "neither a number"),
        ("all.mat", r"name a variable.* H \(5, 2, 3\)"),
        ("named.npz:H", r"has no variable 'H'; it holds h_bob \(5, 2, 3\)"),
        ("h.npy:H", "one unnamed array"),
        ("all.mat:cells", "not cells"),
        ("new.mat", "v7.3"),
        ("text.csv", "is not a .npy"),
        ("objects.npy", "cannot be read"),
        ("cut-h.npy", "cannot be read"),
        ("cut-one.npz", "cannot be read"),
        ("cut-all.mat:H", "cannot be read"),
    ],
)
def test_bad_files_name_the_field_and_the_cause(read, text, message):
    with pytest.raises(ts.InputError, match=f"h_bob: .*{message}"):
        read("h_bob", text)


def test_a_decimal_comma_is_not_read_as_two_budgets(read):
    with pytest.raises(ts.InputError, match="power: expected one number"):
        read("power", "1,5")
