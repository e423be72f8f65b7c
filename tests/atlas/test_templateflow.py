import hashlib
import shutil
import socket
from concurrent.futures import ThreadPoolExecutor

import nibabel as nib
import numpy as np
import pytest

from funfmc_neuro import FunFMCWarning, InputError, load_atlas
from funfmc_neuro._atlas import download
from funfmc_neuro._atlas.atlas import checksum_of
from funfmc_neuro._atlas.download import claim_pin
from funfmc_neuro._atlas.label_images import as_volume
from funfmc_neuro._atlas.load import fetch_atlas, for_maps, pinned

SPACE = "MNI152NLin2009cAsym"
NAME = f"tpl-{SPACE}/tpl-{SPACE}_res-01_atlas-Schaefer2018_desc-200Parcels17Networks_dseg.nii.gz"


def coarse(name="Schaefer200-17"):
    return load_atlas(name, source="bundled").volume(SPACE).image.slicer[::3, ::3, ::3]


def put(folder, image, name=NAME):
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    image.to_filename(folder / name)
    return folder / name


@pytest.fixture
def published(monkeypatch, tmp_path):
    """Make the coarse volume the one that TemplateFlow published."""
    checksum = hashlib.md5(put(tmp_path / "original", coarse()).read_bytes()).hexdigest()
    monkeypatch.setitem(download.PUBLISHED[SPACE], "200Parcels17Networks", checksum)


@pytest.fixture
def cache():
    return download.cache_folder()


@pytest.fixture
def offline(monkeypatch):
    def refuse(*arguments):
        raise download.UnavailableError("its server can't be reached")

    monkeypatch.setattr(download, "_download", refuse)


def test_the_real_cached_file_is_used_as_it_is(test_data, cache, offline):
    shutil.copytree(test_data / "templateflow", cache)
    volume = load_atlas().volume(SPACE)
    assert volume.source == "templateflow"
    np.testing.assert_array_equal(volume.image.dataobj, nib.load(cache / NAME).dataobj)


def test_the_makers_volume_passes_for_their_own_space(makers, cache, offline):
    path = cache / NAME.replace(SPACE, "MNI152NLin6Asym")
    path.parent.mkdir(parents=True)
    shutil.copyfile(next(makers.glob("*.nii.gz")), path)
    with pytest.warns(FunFMCWarning, match="another checksum than TemplateFlow published"):
        assert load_atlas().volume("MNI152NLin6Asym").image.shape == (91, 109, 91)


def test_every_volume_that_we_take_has_a_published_checksum():
    taken = {
        f"{s}Parcels{download._order_taken(s, n)}Networks" for s in download.SCALES for n in (7, 17)
    }
    assert {space: set(own) for space, own in download.PUBLISHED.items()} == dict.fromkeys(
        download.SPACES, taken
    )


def test_the_finer_scales_are_renumbered_from_the_seven_network_volume(cache, offline):
    put(cache, coarse("Schaefer600-7"), NAME.replace("200Parcels17", "600Parcels7"))
    with pytest.warns(FunFMCWarning, match="checksum"):
        volume = load_atlas("Schaefer600-17").volume(SPACE)
    assert volume.source == "templateflow"
    np.testing.assert_array_equal(volume.image.dataobj, coarse("Schaefer600-17").dataobj)


def test_maps_come_from_the_cache_or_the_package_with_no_download(cache, published, monkeypatch):
    monkeypatch.delattr(download, "_download")
    assert for_maps(load_atlas()).volume(SPACE).source == "bundled"
    assert not for_maps(load_atlas("Schaefer300-7")).supports(SPACE)
    put(cache, coarse())
    assert for_maps(load_atlas("Schaefer200-17+aseg")).volume(SPACE).source == "templateflow"
    assert for_maps(load_atlas(), "bundled").volume(SPACE).source == "bundled"


@pytest.mark.parametrize(
    ("name", "source", "space", "message"),
    [
        ("Schaefer300-7", "auto", SPACE, "fetch-atlas.* or use the scale 100, 200, 400 or 600"),
        ("Schaefer300-7", "bundled", SPACE, "the package has the scales 100, 200, 400 and 600"),
        ("Schaefer700-7", "auto", SPACE, "no volume, in the package or on TemplateFlow"),
        ("Schaefer500-7", "auto", "fsLR", "no labels on fsLR. Use the scale 100, .* 600 or 1000"),
    ],
)
def test_a_scale_says_what_it_lacks(offline, name, source, space, message):
    with pytest.raises(InputError, match=message):
        checksum_of(load_atlas(name, source=source), space)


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


def test_fetching_fills_a_cache_that_works_offline_and_for_other_tools(server, cache, published):
    served = put(server.folder, coarse())
    assert fetch_atlas(spaces=[SPACE]) == [cache / NAME]
    assert (cache / NAME).read_bytes() == served.read_bytes()
    assert (cache / f"tpl-{SPACE}" / "template_description.json").exists()
    served.unlink()
    assert load_atlas(source="templateflow").volume(SPACE).image.shape == coarse().shape


def test_a_download_needs_no_writable_home(server, tmp_path, monkeypatch, published):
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
        monkeypatch.setattr(download, "SERVER", f"http://127.0.0.1:{silent.getsockname()[1]}")
        monkeypatch.setattr(download, "TIMEOUT", 1)
        with pytest.raises(InputError, match="no answer came within 1 s"):
            fetch_atlas()


@pytest.mark.parametrize(
    ("source", "space"), [("templateflow", SPACE), ("auto", "MNI152NLin6Asym")]
)
def test_where_nothing_may_stand_in_the_error_names_the_remedy(offline, source, space):
    with pytest.raises(InputError, match="funfmc fetch-atlas"):
        load_atlas(source=source).volume(space)


def test_later_jobs_use_the_first_jobs_volume_whatever_the_network_does(
    cache, offline, published, tmp_path
):
    with pytest.warns(FunFMCWarning):
        first = pinned(load_atlas(), tmp_path / "a").volume(SPACE)
    path = put(cache, coarse())
    assert pinned(load_atlas(), tmp_path / "a").volume(SPACE)[1:] == first[1:]
    with pytest.raises(InputError, match=r"Earlier jobs .* used the bundled volume"):
        pinned(load_atlas(source="templateflow"), tmp_path / "a").volume(SPACE)

    second = pinned(load_atlas(), tmp_path / "b").volume(SPACE)
    path.unlink()
    assert second.source == "templateflow"
    assert pinned(load_atlas(), tmp_path / "b").volume(SPACE)[1:] == second[1:]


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
