"""A dlabel serves for data that have only its cortex, and may itself have only a subcortex."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.cifti2 import BrainModelAxis, Cifti2Image, LabelAxis, SeriesAxis
from numpy.testing import assert_allclose, assert_array_equal

from funfmc_neuro import (
    Cohort,
    FunFMC,
    FunFMCWarning,
    InputError,
    load_atlas,
    load_bids,
    load_timeseries,
    save_map,
)
from funfmc_neuro._app import commands
from funfmc_neuro._atlas.atlas import checksum_of, subcortex_volume
from funfmc_neuro.plotting import plot_surface
from tests.extraction.images import write_gifti

# One location for each parcel. The subcortex has the first labels, as in Tian's files.
DEEP, CORTEX = ["deep_a", "deep_b", "deep_c"], list("abcdef")
VOXELS = BrainModelAxis.from_mask(np.ones((3, 1, 1)), "ThalamusLeft", np.eye(4))
LEFT, RIGHT = (
    BrainModelAxis.from_surface([0, 1, 2], 32492, f"Cortex{s}") for s in ("Left", "Right")
)
VERTICES = LEFT + RIGHT
RAW = {"denoise_strategy": "none", "standardize": "none"}
ALONE = "only the cortex of own is used: 6 parcels, without the 3"


def write_dlabel(path, names, models):
    legend = {i: (name, (0, 0, 1, 1)) for i, name in enumerate(["???", *names])}
    keys = np.arange(1, len(names) + 1)
    Cifti2Image(np.float32([keys]), (LabelAxis(["x"], legend), models)).to_filename(path)
    return path


def write_run(root, subject, values, models=None):
    """Write a CIFTI run, or with no `models` a pair of GIFTI files."""
    stem = root / f"sub-{subject}/func/sub-{subject}_task-a"
    stem.parent.mkdir(parents=True)
    if models is not None:
        image = Cifti2Image(np.float32(values), (SeriesAxis(0, 2, len(values)), models))
        image.to_filename(f"{stem}_space-fsLR_den-91k_bold.dtseries.nii")
        return
    for side, own in zip("LR", np.split(values.T, 2), strict=True):
        path = stem.with_name(f"{stem.name}_hemi-{side}_space-fsLR_bold.func.gii")
        write_gifti(path, np.pad(own, [(0, 32492 - 3), (0, 0)]))


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def two_clusters():
    rng = np.random.default_rng(0)
    return rng.normal(size=(12, 40, 2)).cumsum(axis=1).repeat(3, 2) + rng.normal(size=(12, 40, 6))


@pytest.fixture
def dlabel(tmp_path):
    return write_dlabel(tmp_path / "own.dlabel.nii", DEEP + CORTEX, VOXELS + VERTICES)


@pytest.mark.parametrize("n_times", [8, len(DEEP + CORTEX)])
@pytest.mark.parametrize("form", ["npz", "unnamed", "turned", "names", "indices"])
def test_series_of_the_cortex_fit(dlabel, tmp_path, form, n_times):
    series, source = noise(2, n_times, 6), tmp_path / "series"
    source.mkdir()
    if form == "npz":
        np.savez(source := tmp_path / "all.npz", timeseries=series)
    for i, run in enumerate([] if form == "npz" else series):
        table = pd.DataFrame(run, columns=CORTEX if form == "names" else range(4, 10))
        is_named = form in ("names", "indices")
        table = table.iloc[:, ::-1] if is_named else table.T if form == "turned" else table
        table.to_csv(source / f"sub-{i}.csv", header=is_named, index=False)
    # On its side, a table with as many volumes as the whole atlas has parcels is ambiguous.
    time_axis = "columns" if form == "turned" and n_times == 9 else None
    with pytest.warns(FunFMCWarning, match=ALONE):
        cohort = load_timeseries(source, atlas=dlabel, standardize="none", time_axis=time_axis)
    assert cohort.labels == CORTEX
    assert_allclose(cohort.timeseries, series, atol=1e-6)
    assert any(ALONE in note for note in cohort.provenance.notes)


def test_series_of_the_whole_atlas_keep_the_subcortex(dlabel, tmp_path):
    np.savez(tmp_path / "all.npz", timeseries=noise(2, 6, 9))
    with pytest.raises(InputError, match="another its cortex alone"):
        load_timeseries(tmp_path / "all.npz", atlas=dlabel)
    cohort = load_timeseries(tmp_path / "all.npz", atlas=dlabel, time_axis="rows")
    assert cohort.labels == DEEP + CORTEX


@pytest.mark.filterwarnings("ignore:.*only the cortex")
def test_numbers_that_count_the_cortex_are_not_taken_for_labels(test_data, tmp_path):
    labels = [f"ROI_{i}" for i in range(1, 334)]
    np.savez(tmp_path / "all.npz", timeseries=noise(2, 8, 333), labels=labels)
    with pytest.raises(InputError, match="not those of Gordon"):
        load_timeseries(tmp_path / "all.npz", atlas=next(test_data.glob("atlases/tian/Gordon*")))


@pytest.mark.parametrize("kind", ["gifti", "cifti", "mixed"])
def test_images_of_the_cortex_lose_nobody_and_their_cache_fits(dlabel, tmp_path, kind):
    series = noise(2, 8, 9)
    for i, run in enumerate(series):
        if kind == "mixed" and i == 0:
            write_run(tmp_path / "in", i, run, VOXELS + VERTICES)
        else:
            write_run(tmp_path / "in", i, run[:, 3:], None if kind == "gifti" else VERTICES)
    with pytest.warns(FunFMCWarning, match=f"sub-1 hold no subcortex, so {ALONE}"):
        cohort = load_bids(tmp_path / "in", atlas=dlabel, cache_dir=tmp_path / "out", **RAW)
    with pytest.warns(FunFMCWarning, match=ALONE):
        cached = load_timeseries(tmp_path / "out", atlas=dlabel, standardize="none")
    for own in (cohort, cached):
        assert (own.labels, len(own.exclusions)) == (CORTEX, 0)
        assert_allclose(own.timeseries, series[..., 3:], atol=1e-6)
        assert any(ALONE in note for note in own.provenance.notes)


def test_images_with_voxels_keep_the_subcortex(dlabel, tmp_path):
    for i, run in enumerate(series := noise(2, 8, 9)):
        write_run(tmp_path / "in", i, run, VOXELS + VERTICES)
    assert_allclose(load_bids(tmp_path / "in", atlas=dlabel, **RAW).timeseries, series, atol=1e-6)


@pytest.mark.slow
def test_a_model_or_values_of_the_cortex_are_mapped(dlabel, tmp_path):
    cohort = Cohort(two_clusters(), list("ABCDEFGHIJKL"), CORTEX, atlas=load_atlas(dlabel))
    FunFMC(n_clusters=2).fit(cohort).save(tmp_path / "model.npz")
    model = FunFMC.load(tmp_path / "model.npz")
    values = model.loadings_[:, 0]
    for source in (model, values, pd.Series(values, CORTEX)[::-1]):
        image = nib.load(save_map(source, tmp_path / "a.dscalar.nii", atlas=dlabel))
        assert image.shape[1] == 2 * 32492
        assert_allclose(image.get_fdata()[0].reshape(2, -1)[:, :3].ravel(), values, atol=1e-6)
    with pytest.raises(InputError, match="7 rows"):
        plot_surface(np.ones(7), atlas=dlabel)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Gordon", "Schaefer"])
def test_the_cortex_of_tians_files_is_that_of_a_file_without_voxels(test_data, tmp_path, name):
    path = next(test_data.glob(f"atlases/tian/{name}*.dlabel.nii"))
    image = nib.load(path)
    maps, models = map(image.header.get_axis, (0, 1))
    kept = models.surface_mask
    Cifti2Image(image.get_fdata()[:, kept], (maps, models[kept])).to_filename(tmp_path / path.name)
    ours, plain = load_atlas(path).cortex_alone, load_atlas(tmp_path / path.name)
    pd.testing.assert_frame_equal(ours.parcels, plain.parcels, check_dtype=False)
    assert (ours.entities, checksum_of(ours, "fsLR")) == (
        plain.entities,
        checksum_of(plain, "fsLR"),
    )


def test_a_table_of_the_cortex_leaves_the_subcortex_out(dlabel, tmp_path):
    table = pd.DataFrame({"index": range(1, 10), "name": list("rstuvwxyz")})
    table.to_csv(tmp_path / "all.csv", index=False)
    table[3:].to_csv(tmp_path / "cortex.csv", index=False)
    assert len(load_atlas(dlabel, labels=tmp_path / "all.csv").parcels) == 9
    with pytest.warns(FunFMCWarning, match=r"outside the cortex \(3\)"):
        atlas = load_atlas(dlabel, labels=tmp_path / "cortex.csv")
    assert (list(atlas.parcels["name"]), subcortex_volume(atlas)) == (list("uvwxyz"), None)


def test_a_repeated_subcortical_name_leaves_the_cortexs_alone(tmp_path):
    affine = nib.affines.from_matvec(20 * np.eye(3), [-10, 0, 0])
    voxels = BrainModelAxis.from_mask(np.ones((2, 1, 1)), "Other", affine)
    path = write_dlabel(tmp_path / "a.dlabel.nii", ["deep", "deep", *CORTEX], voxels + VERTICES)
    assert list(load_atlas(path).parcels["name"]) == ["L_deep", "R_deep", *CORTEX]


def test_a_dlabel_of_voxels_alone_reads_cifti_and_refuses_gifti(tmp_path):
    atlas = load_atlas(write_dlabel(tmp_path / "deep.dlabel.nii", DEEP, VOXELS))
    for i, run in enumerate(series := noise(2, 8, 9)):
        write_run(tmp_path / "cifti", i, run, VOXELS + VERTICES)
        write_run(tmp_path / "gifti", i, run[:, 3:])
        write_run(tmp_path / "cortex", i, run[:, 3:], VERTICES)
    cohort = load_bids(tmp_path / "cifti", atlas=atlas, **RAW)
    assert_allclose(cohort.timeseries, series[..., :3], atol=1e-6)
    for folder in ("gifti", "cortex"):
        with pytest.raises(InputError, match="holds only cortex"):
            load_bids(tmp_path / folder, atlas=atlas, **RAW)


@pytest.mark.slow
@pytest.mark.parametrize("part", ["cortex", "subcortex"])
def test_the_app_writes_the_parcels_that_it_used(dlabel, tmp_path, part):
    models = VERTICES
    if part == "subcortex":
        models = BrainModelAxis.from_mask(np.ones((3, 2, 1)), "ThalamusLeft", np.eye(4))
        write_dlabel(dlabel, CORTEX, models)
    for i, run in enumerate(two_clusters()):
        write_run(tmp_path / "in", i, run, models)
    options = f"--atlas-file {dlabel} --denoise-strategy none --n-clusters 2 --nprocs 1".split()
    for level in ("participant", "group"):
        assert (
            commands.run_bids_app([str(tmp_path / "in"), str(tmp_path / "out"), level, *options])
            == 0
        )
        (table,) = (tmp_path / "out").rglob("*_dseg.tsv")
        assert_array_equal(pd.read_csv(table, sep="\t")["name"], CORTEX)
    loadings = nib.load(next((tmp_path / "out").glob("tpl-fsLR/*.nii"))).get_fdata()
    assert np.isfinite(loadings).sum() == 2 * len(CORTEX)
