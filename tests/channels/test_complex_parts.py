"""Real and imaginary parts that were saved apart, and notes beside the numbers."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

import torchsec as ts
from helpers import randn
from torchsec.channels import read_array
from torchsec.core.errors import ReadingWarning

pytestmark = pytest.mark.filterwarnings("error")
H = randn(3, 3).numpy()
TWO = np.array([[1 + 2j, 3 + 4j], [5.5 + 6j, 7 - 8j]])


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.savemat("h.mat", {"a": H.real, "b": H.imag, "both": np.stack([H.real, H.imag])})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a+1j*b@conj", H.conj()),
        ("a@conj+1j*b@conj", H.conj()),
        ("a+1j*b@1,0", H.T),
        ("a@1,0+1j*b@1,0", H.T),
        ("a+1j*b[::-1]", H[::-1]),
        ("a+1j*b[:,0:2]@conj@1,0", H[:, :2].conj().T),
        ("a[:,1:]+1j*b[:,1:]@1,0", H[:, 1:].T),
        ("both[0]+1j*both[1]@1,0", H.T),
        ("a+1j*both[1][0:1]", H[:1]),
        ("both[0]+1j*b", H),
    ],
)
def test_steps_after_a_joined_array_apply_to_the_whole(text, expected):
    assert np.array_equal(read_array(f"h.mat:{text}"), expected)


def test_the_conjugate_of_a_real_part_is_refused():
    with pytest.raises(ts.InputError, match="write it last"):
        read_array("h.mat:a@conj+1j*b")


@pytest.mark.parametrize("batch", [(), (2,), (3,)])
def test_a_saved_pair_from_sionna_is_joined(batch):
    h = randn(*batch, 2, 1, 1, 3, 1, 4)
    expected = ts.channels.from_sionna(h).numpy()
    np.save("pair.npy", (h.real, h.imag))
    torch.save((h.real, h.imag), "pair.pt")
    np.savez("apart.npz", a=h.real, b=h.imag)
    for text in ("pair.npy@sionna", "pair.pt@sionna", "apart.npz:a@sionna+1j*b@sionna", "pair.npy[0]+1j*[1]@sionna"):
        assert np.array_equal(read_array(text), expected)
    assert np.array_equal(ts.channels.from_sionna([h.real.numpy(), h.imag.numpy()]), expected)


def read(text, steps=""):
    Path("h.csv").write_text(text)
    return read_array("h.csv" + steps)


@pytest.mark.parametrize(
    "text",
    [
        "Re(h1),Im(h1),Re(h2),Im(h2)\n1,2,3,4\n5.5,6,7,-8",
        "real.0;real.1;imag.0;imag.1\n1;3;2;4\n5,5;7;6;-8",
        "im_a\tre_a\tim_b\tre_b\n2\t1\t4\t3\n6\t5.5\t-8\t7",
        ",hReal0,hImag0,hReal1,hImag1\n0,1,2,3,4\n1,5.5,6,7,-8",
        "# re im re im\n1.0 2 3 4\n5.5 6 7 -8",
        "Measured channels\n\nfirst,,second,\nReal,Imaginary,Real,Imaginary\n1,2,3,4\n5.5,6,7,-8",
        'user,"I1","Q1","I2","Q2"\nBob,1,2,3,4\nEve,5.5,6,7,-8',
        "bob_re,1,3\nbob_im,2,4\neve_re,5.5,7\neve_im,6,-8",
    ],
)
def test_headed_parts_are_joined(text):
    assert np.array_equal(read(text), TWO)


def test_headed_parts_can_stay_apart():
    text = "re1,im1,re2,im2\n1,2,3,4\n5.5,6,7,-8"
    assert np.array_equal(read(text, "[:,0::2]+1j*[:,1::2]"), TWO)
    assert read(text, "@apart").shape == (2, 4)
    with pytest.warns(ReadingWarning, match="keeps a table's real and imaginary parts apart"):
        assert np.array_equal(read(text, "[:,0::2]"), TWO.real)
    assert read("time,frequency,h_sr,h_si\n1,2,3,4").shape == (1, 4)


@pytest.mark.parametrize(
    ("text", "message"),
    [("h1_re,h1_im,h2_re\n1,2,3", "'h2_re' is a part"), ("mag1,phase1\n1,0.5", "magnitudes and phases")],
)
def test_parts_that_cannot_be_joined_are_refused(text, message):
    with pytest.raises(ts.InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        "1+2j,3+4j,fine\n5.5+6j,7-8j,fine",
        "a,b,remark\n1+2j,3+4j,the door was open at the time\n5.5+6j,7-8j,",
        "1+2j;3+4j\n5,5+6j;7-8j;again, on day 2",
        're,im,place,re,im\n1,2,"hall, north",3,4\n5.5,6,lab,7,-8',
    ],
)
def test_a_column_of_notes_is_skipped_with_a_warning(text):
    with pytest.warns(ReadingWarning, match="Skipped column 3, which holds notes"):
        assert np.array_equal(read(text), TWO)


def test_notes_after_spaces_are_named_as_the_cause():
    with pytest.raises(ts.InputError, match=r"line 2: .* column of notes"):
        read("1 2 fine\n3 4 fine")
