import csv
import json

import numpy as np
import pytest

import sparsenet as sn
from sparsenet.io import output


@pytest.fixture(scope="module")
def result():
    regimes = {"@x": {"switch": {"y": 1}}, "y": {"switch": {"@x": 3}}}
    queues = {"=1+1": {"arrival": 1, "service": 2, "capacity": 1}}
    return sn.stationary(sn.jackson(queues=queues, environment=regimes))


def test_npz(result, tmp_path):
    result.save(tmp_path / "x.npz")
    with np.load(tmp_path / "x.npz") as saved:
        np.testing.assert_allclose(saved["probability"], np.array([6, 2, 3, 1]) / 12)
        assert saved["states"].tolist() == [[0], [0], [1], [1]]
        assert saved["environment"].tolist() == [0, 1, 0, 1]
        assert saved["format_version"] == 1
        assert json.loads(str(saved["summary"])) == result.to_dict()


def test_names_stay_text_in_csv(result, tmp_path):
    result.save(tmp_path / "x.csv")
    header, first, *_ = csv.reader((tmp_path / "x.csv").read_text().splitlines())
    assert header == ["'=1+1", "environment", "probability"]
    assert (first[1], float(first[2])) == ("'@x", pytest.approx(0.5))


def test_a_failed_write_leaves_the_earlier_file(tmp_path):
    def fail_halfway():
        with output.atomic(tmp_path / "x.csv") as file:
            file.write(b"half")
            raise OSError(28, "No space left on device")

    (tmp_path / "x.csv").write_text("earlier")
    with pytest.raises(sn.InputError, match="No space"):
        fail_halfway()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
