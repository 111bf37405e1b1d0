"""The archive's bytes, against the standard library's and NumPy's writers."""

import io
import zipfile

import numpy as np

from bewley import npz

ARRAYS = {
    "prices.r": np.asarray(0.01),
    "policies.saving": np.arange(6.0).reshape(3, 2),
    "parameters.\N{GREEK SMALL LETTER BETA}": np.asarray("text"),
    "empty": np.zeros(0),
}


def test_the_archive_is_what_zipfile_writes():
    expected = io.BytesIO()
    with zipfile.ZipFile(expected, "w") as archive:
        for name, array in ARRAYS.items():
            member = io.BytesIO()
            np.save(member, array)
            archive.writestr(zipfile.ZipInfo(f"{name}.npy"), member.getvalue())
    assert npz.pack(ARRAYS.items()) == expected.getvalue()


def test_an_archive_too_large_for_the_short_records_reads_back(monkeypatch):
    monkeypatch.setattr(npz, "_MAX_BYTES", 1)
    np.testing.assert_equal(npz.unpack(npz.pack(ARRAYS.items())), ARRAYS)
