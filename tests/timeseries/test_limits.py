"""Files that claim or expand to too much, and large honest ones, in a process of capped memory."""

import gzip
import io
import json
import struct
import subprocess
import sys
import zipfile
import zlib

import h5py
import numpy as np
import pytest
from numpy.lib.format import write_array_header_1_0
from scipy.io import savemat

LOAD_EACH = """
import json, re, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))
from funfmc_neuro import InputError, load_timeseries
outcomes = []
for path in sys.argv[1:]:
    try:
        outcomes.append(repr(load_timeseries(path)))
    except InputError as error:
        outcomes.append(str(error))
peak = re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1]
print(json.dumps([outcomes, 1024 * int(peak)]))
"""

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="measures memory through /proc")


def load_capped(paths, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    command = [sys.executable, "-c", LOAD_EACH, *map(str, paths)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def npy_header(shape, descr="<f4"):
    stream = io.BytesIO()
    write_array_header_1_0(stream, {"descr": descr, "fortran_order": False, "shape": shape})
    return stream.getvalue()


def archive(**members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as file:
        for key, content in members.items():
            file.writestr(f"{key}.npy", content)
    return stream.getvalue()


def classic_mat(shape):
    """A compressed variable that claims `shape`."""
    stream = io.BytesIO()
    savemat(stream, {"timeseries": np.zeros((2, 3, 4))})
    header, variable = stream.getvalue()[:128], stream.getvalue()[128:]
    packed = zlib.compress(
        variable.replace(struct.pack("<3i", 2, 3, 4), struct.pack("<3i", *shape))
    )
    return header + struct.pack("<2I", 15, len(packed)) + packed


def hdf5_mat(shape, **options):
    stream = io.BytesIO()
    with h5py.File(stream, "w") as file:
        file.create_dataset("timeseries", shape[::-1], "f4", **options)
    return stream.getvalue()


@pytest.mark.slow
def test_enormous_claims_are_refused_before_they_are_allocated(tmp_path, monkeypatch):
    small = npy_header((2, 3, 4)) + bytes(96)
    cases = {
        "huge.npy": (npy_header((10**6, 10**6, 10**6)), "the limit is"),
        "hollow.npy": (npy_header((9000, 9000, 2000)), "truncated"),
        "huge.npz": (archive(timeseries=npy_header((3, 10**8, 200))), "the limit is"),
        "wide.npz": (archive(timeseries=npy_header((1, 2, 2001)) + bytes(16008)), "2,001 parcels"),
        "names.npz": (archive(timeseries=small, labels=npy_header((4,), "<U99999999")), "bytes of"),
        "header.npz": (archive(timeseries=b"\x93NUMPY\2\0\xff\xff\xff\xff"), "Could not read"),
        "huge.mat": (classic_mat((10**6, 10**6, 200)), "the limit is"),
        "large.mat": (classic_mat((9000, 1000, 200)), "GB of memory"),
        "huge73.mat": (hdf5_mat((10**6, 10**6, 200), chunks=True), "the limit is"),
        "hollow73.mat": (hdf5_mat((10**5, 20_000, 2000), chunks=(500, 500, 1)), "scratch space"),
        "outside73.mat": (hdf5_mat((2, 3, 4), external=[(tmp_path / "x", 0, 96)]), "other files"),
        "bomb.tsv.gz": (gzip.compress(b"0\t" * 2**23) * 400, "GB of memory"),
    }
    for name, (content, _) in cases.items():
        (tmp_path / name).write_bytes(content)
    outcomes, peak = load_capped([tmp_path / name for name in cases], monkeypatch)
    for (name, (_, cause)), outcome in zip(cases.items(), outcomes, strict=True):
        assert name in outcome and cause in outcome, outcome
    assert peak < 500e6


@pytest.mark.slow
def test_memory_does_not_grow_with_the_cohort(tmp_path, monkeypatch):
    rng, peaks = np.random.default_rng(0), []
    for n_subjects in (1500, 3500):
        path = tmp_path / "cohort.npz"
        with zipfile.ZipFile(path, "w") as file, file.open("timeseries.npy", "w") as member:
            member.write(npy_header((n_subjects, 290, 200)))
            member.writelines(rng.random((290, 200), "f4").tobytes() for _ in range(n_subjects))
        (outcome,), peak = load_capped([path], monkeypatch)
        path.unlink()
        assert f"{n_subjects} subjects" in outcome
        peaks.append(peak)
    assert peaks[1] - peaks[0] < 0.1 * 2000 * (290 * 200 * 4)
