"""A result's stored forms, against NumPy's own reader and writer."""

import io

import numpy as np
import pytest

import bewley
import bewley_client
from bewley_client import BewleyError, Result

ARRAYS = {
    "format": 1,
    "prices.r": 0.01,
    "policies.saving": np.arange(6.0).reshape(3, 2),
    "policies.by_column": np.arange(6.0).reshape(2, 3).T,
    "parameters.\N{GREEK SMALL LETTER BETA}": np.array([True, False]),
    "empty": np.zeros((0, 2)),
    "dims": '["a","z"]',
}


def saved(arrays, save=np.savez):
    save(file := io.BytesIO(), **arrays)
    return file.getvalue()


def test_the_library_and_the_client_have_the_same_classes():
    assert (bewley.Result, bewley.Progress) == (bewley_client.Result, bewley_client.Progress)


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_numpy_and_a_result_read_each_other_s_archives(save):
    result = Result.from_npz(saved(ARRAYS, save))
    assert (result["prices"], result["dims"], result.job_id) == ({"r": 0.01}, ["a", "z"], None)
    assert result["policies.saving"].flags.writeable
    np.testing.assert_equal(dict(np.load(io.BytesIO(result.to_npz()))), ARRAYS)


def test_a_pickled_object_is_not_loaded():
    with pytest.raises(ValueError, match=r"(?i)object"):
        Result.from_npz(saved({"format": 1, "x": np.array([{}])}))


@pytest.mark.parametrize("data", [saved({"format": 2}), b'{"format": 2, "spec": {}}'], ids=["npz", "json"])
def test_a_result_from_a_later_release_is_not_misread(data, tmp_path):
    (tmp_path / "result").write_bytes(data)
    with pytest.raises(ValueError, match="Upgrade") as caught:
        bewley.read_result(tmp_path / "result")
    assert isinstance(caught.value, BewleyError) and caught.value.code == "newer_format"
