import shutil
import socket
from concurrent.futures import ThreadPoolExecutor

import nibabel as nib
import numpy as np
import pytest

from funfmc_neuro import FunFMCWarning, InputError, load_atlas
from funfmc_neuro._atlas import _templateflow, fetch_atlas
from funfmc_neuro._atlas._pins import claim_pin
from funfmc_neuro._atlas._volumes import as_volume

SPACE = "MNI152NLin2009cAsym"
NAME = f"tpl-{SPACE}/tpl-{SPACE}_res-01_atlas-Schaefer2018_desc-200Parcels17Networks_dseg.nii.gz"


def coarse(name="Schaefer200-17"):
    return load_atlas(name, source="bundled").volume(SPACE).image.slicer[::3, ::3, ::3]


def put(folder, image):
    (folder / NAME).parent.mkdir(parents=True, exist_ok=True)
    image.to_filename(folder / NAME)
    return folder / NAME


@pytest.fixture
def cache():
    return _templateflow.cache_folder()


@pytest.fixture
def offline(monkeypatch):
    def refuse(*arguments):
        raise _templateflow.UnavailableError("its server can't be reached")

    monkeypatch.setattr(_templateflow, "_download", refuse)


def test_the_real_cached_file_is_used_as_it_is(test_data, cache, offline):
    shutil.copytree(test_data / "templateflow", cache)
    volume = load_atlas().volume(SPACE)
    assert volume.source == "templateflow"
    np.testing.assert_array_equal(volume.image.dataobj, nib.load(cache / NAME).dataobj)


def test_the_makers_volume_passes_for_their_own_space(makers, cache, offline):
    path = cache / NAME.replace(SPACE, "MNI152NLin6Asym")
    path.parent.mkdir(parents=True)
    shutil.copyfile(next(makers.glob("*.nii.gz")), path)
    assert load_atlas().volume("MNI152NLin6Asym").image.shape == (91, 109, 91)


@pytest.mark.parametrize(
    "fault", ["placeholder", "half", "error page", "bad CRC", "order", "scale"]
)
def test_a_bad_cached_file_is_not_trusted(cache, offline, fault):
    other = {"order": "Schaefer200-7", "scale": "Schaefer100-17"}
    path = put(cache, coarse(other.get(fault, "Schaefer200-17")))
    whole = path.read_bytes()
    damaged = {
        "placeholder": b"",
        "half": whole[: len(whole) // 2],
        "error page": b"<?xml version='1.0'?><Error><Code>",
        "bad CRC": whole[:-8] + bytes(4) + whole[-4:],
    }
    path.write_bytes(damaged.get(fault, whole))
    with pytest.warns(FunFMCWarning, match="bundled volume is used"):
        assert load_atlas().volume(SPACE).source == "bundled"


def test_fetching_fills_a_cache_that_works_offline_and_for_other_tools(server, cache):
    served = put(server.folder, coarse())
    assert fetch_atlas(spaces=[SPACE]) == [cache / NAME]
    assert (cache / NAME).read_bytes() == served.read_bytes()
    assert (cache / f"tpl-{SPACE}" / "template_description.json").exists()
    served.unlink()
    assert load_atlas(source="templateflow").volume(SPACE).image.shape == coarse().shape


def test_a_download_needs_no_writable_home(server, tmp_path, monkeypatch):
    put(server.folder, coarse())
    (tmp_path / "home").touch()  # Not even root can write below a file.
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "home" / "cache"))
    assert load_atlas().volume(SPACE).source == "templateflow"
    with pytest.raises(InputError, match="Set TEMPLATEFLOW_HOME"):
        fetch_atlas(spaces=[SPACE])


def test_without_a_network_the_fallback_warns_once_and_writes_nothing(server, cache):
    server.shutdown()
    server.server_close()
    atlas = load_atlas()
    with pytest.warns(FunFMCWarning, match="can't be reached"):
        assert atlas.volume(SPACE).source == "bundled"
    assert atlas.volume(SPACE).source == "bundled"
    assert not cache.exists()


def test_a_server_that_never_answers_is_given_up(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setattr(_templateflow, "SERVER", f"http://127.0.0.1:{silent.getsockname()[1]}")
        monkeypatch.setattr(_templateflow, "TIMEOUT", 1)
        with pytest.raises(InputError, match="no answer came within 1 s"):
            fetch_atlas()


@pytest.mark.parametrize(
    ("source", "space"), [("templateflow", SPACE), ("auto", "MNI152NLin6Asym")]
)
def test_where_nothing_may_stand_in_the_error_names_the_remedy(offline, source, space):
    with pytest.raises(InputError, match="funfmc fetch-atlas"):
        load_atlas(source=source).volume(space)


def test_later_jobs_use_the_first_jobs_volume_whatever_the_network_does(cache, offline, tmp_path):
    with pytest.warns(FunFMCWarning):
        first = load_atlas().pinned(tmp_path / "a").volume(SPACE)
    path = put(cache, coarse())
    assert load_atlas().pinned(tmp_path / "a").volume(SPACE)[1:] == first[1:]
    with pytest.raises(InputError, match=r"Earlier jobs .* used the bundled volume"):
        load_atlas(source="templateflow").pinned(tmp_path / "a").volume(SPACE)

    second = load_atlas().pinned(tmp_path / "b").volume(SPACE)
    path.unlink()
    assert second.source == "templateflow"
    assert load_atlas().pinned(tmp_path / "b").volume(SPACE)[1:] == second[1:]


def test_jobs_that_race_with_different_volumes_all_get_the_same(tmp_path):
    volumes = [
        as_volume(nib.Nifti1Image(np.full((4, 4, 4), i, "<i2"), np.eye(4)), SPACE, source)
        for i, source in enumerate(["templateflow", "bundled"] * 4, 1)
    ]
    pin = tmp_path / "pins" / "one"
    with ThreadPoolExecutor(len(volumes)) as pool:
        pinned = list(pool.map(lambda volume: claim_pin(pin, volume), volumes))
    assert len({volume[1:] for volume in pinned}) == 1
    assert [path.name for path in pin.parent.iterdir()] == ["one"]
