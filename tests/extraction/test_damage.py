import base64
import contextlib
import gzip
import pickle
import re
import subprocess
import sys
import zlib

import nibabel as nib
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from funfmc_neuro import InputError, load_atlas
from funfmc_neuro._extraction.parcel_means import Parcellation, read_parcel_means
from tests.extraction.images import AFFINE, write_gifti, write_nifti


@pytest.mark.parametrize("name", ["bold.nii", "bold.nii.gz"])
@pytest.mark.parametrize("kept", [0, 1, 100, 400, -500, -1])
def test_a_truncated_image_fails_by_name(tmp_path, parcellation, voxels, name, kept):
    path = write_nifti(tmp_path / name, voxels)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match=f"{name} is truncated or corrupt"):
        read_parcel_means([path], parcellation)


@pytest.mark.parametrize("position", [30, 2000, -20, -6])
def test_one_changed_bit_in_a_gzipped_image_is_noticed(tmp_path, parcellation, voxels, position):
    path = write_nifti(tmp_path / "bold.nii.gz", voxels)
    content = bytearray(path.read_bytes())
    content[position] ^= 4
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"bold\.nii\.gz"):
        read_parcel_means([path], parcellation)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda voxels: voxels[..., 0], "not a 4-D series"),
        (lambda voxels: voxels[..., :1], "not a 4-D series"),
        (lambda voxels: np.stack([voxels, voxels], axis=-1), "not a 4-D series"),
        (np.complex64, "complex64"),
    ],
)
def test_other_kinds_of_image_are_refused(tmp_path, parcellation, voxels, change, message):
    with pytest.raises(InputError, match=rf"bold\.nii.*{message}"):
        read_parcel_means([write_nifti(tmp_path / "bold.nii", change(voxels))], parcellation)


def test_an_unlocked_annex_pointer_gets_the_datalad_hint(tmp_path, parcellation):
    (tmp_path / "bold.nii.gz").write_text("/annex/objects/MD5E-s1--0.nii.gz\n")
    with pytest.raises(InputError, match="datalad get"):
        read_parcel_means([tmp_path / "bold.nii.gz"], parcellation)


def test_an_image_without_an_orientation_is_refused(tmp_path, parcellation, voxels):
    nib.Nifti1Image(voxels, None).to_filename(tmp_path / "bold.nii")
    with pytest.raises(InputError, match="left cannot be told from right"):
        read_parcel_means([tmp_path / "bold.nii"], parcellation)


@settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(changes=st.dictionaries(st.integers(0, 351), st.integers(0, 255), max_size=12))
def test_any_header_gives_means_or_our_own_error(tmp_path, parcellation, voxels, changes):
    path = write_nifti(tmp_path / "bold.nii", voxels)
    content = np.fromfile(path, np.uint8)
    content[list(changes)] = list(changes.values())
    content.tofile(path)
    with contextlib.suppress(InputError):
        assert read_parcel_means([path], parcellation).values.shape[1] == 12


_CAPPED = """
import pickle, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
from funfmc_neuro import InputError
from funfmc_neuro._extraction.parcel_means import read_parcel_means
for arguments in pickle.load(sys.stdin.buffer):
    try:
        read_parcel_means(*arguments)
    except InputError as error:
        print(error)
"""


def claim(path, shape, kind=nib.Nifti1Header, zeros_in_mb=0):
    header = kind()
    header.set_data_shape(shape)
    header.set_sform(AFFINE, 1)
    opening = header.binaryblock + bytes(1000)
    if path.suffix == ".gz":
        opening = gzip.compress(opening) + gzip.compress(bytes(2**20)) * zeros_in_mb
    path.write_bytes(opening)
    return path


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_enormous_claims_are_refused_within_two_gigabytes(
    tmp_path, monkeypatch, parcellation, voxels
):
    surface = Parcellation.from_atlas(load_atlas(source="bundled"), "fsaverage5")
    gifti = write_gifti(tmp_path / "bomb.func.gii", np.ones((10242, 2)))
    deflate = zlib.compressobj()
    start, more = (deflate.compress(bytes(2**20)) + deflate.flush(zlib.Z_FULL_FLUSH) for _ in "ab")
    bomb = base64.b64encode(start + more * 3000).decode()
    gifti.write_text(re.sub("<Data>.*?</Data>", f"<Data>{bomb}</Data>", gifti.read_text(), count=1))
    bold = write_nifti(tmp_path / "bold.nii", voxels)
    cifti = claim(tmp_path / "a.dtseries.nii", (1, 1, 1, 1, 20000, 10**8), nib.Nifti2Header)
    cases = {
        "limit is 134,217,728": [claim(tmp_path / "wide.nii.gz", (30000, 30000, 30000, 99))],
        "limit is 20,000": [claim(tmp_path / "long.nii.gz", (6, 5, 4, 10**12), nib.Nifti2Header)],
        "header claims": [claim(tmp_path / "empty.nii.gz", (512, 512, 512, 20000))],
        "GB of memory": [claim(tmp_path / "zeros.nii.gz", (512, 512, 512, 4), zeros_in_mb=3000)],
        "more data than": [claim(tmp_path / "tail.nii.gz", (6, 5, 4, 9), zeros_in_mb=3000)],
        "mask.nii claims": [bold, claim(tmp_path / "mask.nii", (30000, 30000, 30000))],
    }
    calls = {cause: ([image], parcellation, *mask) for cause, (image, *mask) in cases.items()}
    calls |= {"stated size": ([gifti, gifti], surface), "dtseries.nii is trunc": ([cifti], surface)}

    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    command = [sys.executable, "-c", _CAPPED]
    calling = pickle.dumps(list(calls.values()))
    output = subprocess.run(command, input=calling, stdout=subprocess.PIPE, check=True).stdout

    for cause, message in zip(calls, output.decode().splitlines(), strict=True):
        assert cause in message
