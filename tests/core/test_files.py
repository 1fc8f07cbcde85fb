import numpy as np
import pytest

import torchsec as ts
from helpers import wiretap
from torchsec.core.files import atomic_writer


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "kept"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_writer(path) as stream:
        stream.write(b"half")
        raise KeyboardInterrupt
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_result_format_1(tmp_path):
    result = ts.solve(wiretap(), "gsvd")
    result.save(tmp_path / "new" / "result.npz")
    with np.load(tmp_path / "new" / "result.npz") as saved:
        assert set(saved) == {"format_version", "covariance", "value", "bound", "status", "iterations"}
        assert saved["format_version"] == 1 and np.isnan(saved["bound"]).all()
        np.testing.assert_array_equal(saved["covariance"], result.solution.covariance)


def test_stored_status_codes_keep_their_meaning():
    names = ["CONVERGED", "FEASIBLE", "MAX_STEPS", "STALLED", "INFEASIBLE", "NOT_FOUND", "NUMERICAL_ERROR"]
    assert [ts.Status(code).name for code in range(7)] == names
    assert all(status.message for status in ts.Status)
