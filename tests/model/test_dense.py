"""Dense maps, against a planted answer and against the same sums on nilearn's denoised voxels."""

import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.signal import clean
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter
from scipy.stats import zscore

from funfmc_neuro import (
    FunFMC,
    FunFMCWarning,
    InputError,
    dense_maps,
    load_atlas,
    load_bids,
    load_timeseries,
)
from funfmc_neuro._cohort.cohort import store_of
from funfmc_neuro._engine.clusters import factor_covariance
from funfmc_neuro._extraction.denoise import clean_series
from funfmc_neuro._extraction.second_pass import RunImage
from funfmc_neuro._model.estimator import result_of
from funfmc_neuro._support.errors import CHECKS
from funfmc_neuro._support.parallel import dask_scheduler
from tests.app.test_dask import cluster  # noqa: F401
from tests.extraction.images import AFFINE, small_atlas, write_cifti, write_gifti, write_nifti
from tests.extraction.study import BOLD, CONFOUNDS, MASK, place, write_confounds

N_PEOPLE, N_TIMES = 10, 80
SHAPE = (24, 6, 6)
X, Y, Z = np.indices(SHAPE)
# Sixteen parcels fill four of the six slices. The others hold only noise.
NEAREST = 1 + X // 3 * 2 + Y // 3
LABELS = np.where(Z < 4, NEAREST, 0)
# Two clusters overlap in the middle, with edges that run through the parcels.
TRUTH = np.stack([X + Y / 3 < 14, X - Y / 3 > 9], axis=-1) * (Z < 4)[..., None] * 0.6
NOISE = np.sqrt(1 - np.square(TRUTH).sum(axis=-1, keepdims=True))
HIGH_PASS, BAND = {"high_pass": 0.01}, {"high_pass": 0.01, "low_pass": 0.1}
OPTIONS = {"confounds": ["csf", "white_matter"], "timing": "free"}


def write_person(root, stem, rng, n_times=N_TIMES, truth=TRUTH, shared=0):
    """Write a run under a strong artefact, with two jolts, and give its voxels and confounds."""
    table = pd.DataFrame(rng.normal(size=(n_times, 2)), columns=OPTIONS["confounds"])
    voxels = truth @ rng.normal(size=(2, n_times)) + NOISE * rng.normal(size=(*SHAPE, n_times))
    voxels += rng.normal(size=(*SHAPE, 2)) @ table.to_numpy().T + shared
    voxels = np.float32(1000 + 10 * voxels)
    jolts = 1.0 * np.isin(np.arange(n_times), [30, 31])
    write_confounds(place(root, f"{stem}_{CONFOUNDS}"), table.assign(framewise_displacement=jolts))
    write_nifti(place(root, f"{stem}_{BOLD}"), voxels)
    write_nifti(place(root, f"{stem}_{MASK}"), np.uint8(X + Y + Z > 0))
    (root / "bold.json").write_text(json.dumps({"RepetitionTime": 2}))
    return voxels.reshape(-1, n_times).T.astype(float), table.to_numpy()


@pytest.fixture(scope="module")
def atlas(tmp_path_factory):
    return small_atlas(tmp_path_factory.mktemp("atlas"), LABELS)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root, rng = tmp_path_factory.mktemp("fmriprep"), np.random.default_rng(0)
    return root, [write_person(root, f"sub-{n}_task-a", rng) for n in range(N_PEOPLE)]


@pytest.fixture(scope="module")
def cohort(study, atlas):
    return load_bids(study[0], atlas=atlas, **OPTIONS)


@pytest.fixture(scope="module")
def model(cohort):
    return FunFMC("stable", n_clusters=2, n_splits=2, random_state=0).fit(cohort)


@pytest.fixture(scope="module")
def dense(model, cohort):
    return dense_maps(model, cohort)


def in_planted_order(image, model):
    return image.get_fdata()[..., np.argsort(-model.loadings_[0])]


def agreement(image, model, truth=TRUTH):
    return np.corrcoef(in_planted_order(image, model).ravel(), truth.ravel())[0, 1]


def by_definition(model, people):
    """Take each person's (parcels, voxels), leave each voxel's nearest parcel out, and solve."""
    loadings = result_of(model).fit.unpinned
    products = factors = 0
    for parcels, voxels in people:
        unit, own = np.square(parcels).sum(axis=0).mean(), np.empty((LABELS.size, 2))
        for label in np.unique(NEAREST):
            others = np.arange(1, 17) != label
            courses = np.linalg.lstsq(loadings[others], parcels[:, others].T)[0].T
            own[NEAREST.ravel() == label] = voxels[:, NEAREST.ravel() == label].T @ courses
        products = products + own / unit
        factors = factors + factor_covariance(parcels.T @ parcels / unit, loadings)
    return (products @ np.linalg.inv(factors)).reshape(*SHAPE, 2) * (X + Y + Z > 0)[..., None]


def test_the_planted_voxels_are_found_and_noise_is_not(dense, model):
    assert agreement(dense.loadings, model) > 0.98
    z = in_planted_order(dense.z, model)
    assert 0.025 < (np.abs(z[Z >= 4]) > 1.96).mean() < 0.08
    assert np.median(z[TRUTH > 0]) > 5
    assert_array_equal(dense.loadings.affine, AFFINE)
    assert (dense.extension, dense.n_families, dense.cortex()) == (".nii.gz", N_PEOPLE, None)


@pytest.mark.slow
def test_noise_that_is_smooth_across_parcels_raises_no_z(tmp_path, atlas):
    # Like real networks, each cluster lies in more than one place.
    truth = (X[..., None] // 6 % 2 == [0, 1]) & (Z < 4)[..., None]
    rng, shares = np.random.default_rng(8), []
    for study in range(4):  # One study's smooth voxels are too few to give a share.
        root = tmp_path / f"study{study}"
        for number in range(30):
            noise = gaussian_filter(rng.normal(size=(*SHAPE, N_TIMES)), [1.2, 1.2, 1.2, 0])
            voxels = truth @ rng.normal(size=(2, N_TIMES)) + zscore(noise, axis=-1)
            write_nifti(place(root, f"sub-{number}_task-rest_{BOLD}"), np.float32(100 + voxels))
            write_nifti(place(root, f"sub-{number}_task-rest_{MASK}"), np.uint8(X >= 0))
        cohort = load_bids(root, atlas=atlas, denoise_strategy="none")
        model = FunFMC("stable", n_clusters=2, n_splits=2, random_state=0).fit(cohort)
        z = in_planted_order(dense_maps(model, cohort).z, model)
        assert z[truth].min() > 4
        shares.append((np.abs(z[Z >= 4]) > 1.96).mean())
    assert np.mean(shares) < 0.08


@pytest.mark.parametrize(
    ("options", "theirs"),
    [
        ({}, {}),
        ({"standardize": "psc"}, {"standardize": "psc"}),
        ({"standardize": "none"}, {"standardize": None}),
        pytest.param(HIGH_PASS, HIGH_PASS, marks=pytest.mark.slow),
        pytest.param(BAND, BAND, marks=pytest.mark.slow),
        ({"fd_thresh": 0.5}, {"sample_mask": np.delete(np.arange(N_TIMES), [30, 31])}),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:These series have")
def test_voxels_are_denoised_as_nilearn_would(study, atlas, model, options, theirs):
    cohort = load_bids(study[0], atlas=atlas, **OPTIONS, **options)
    people = []
    for parcels, (voxels, table) in zip(cohort.timeseries, study[1], strict=True):
        cleaned = clean(
            voxels, confounds=table, detrend=False, t_r=2, butterworth__copy=True, **theirs
        )
        parcels = parcels[~np.isnan(parcels[:, 0])]
        people.append((parcels - parcels.mean(axis=0), cleaned))
    found = dense_maps(model, cohort).loadings.get_fdata()
    assert_allclose(found, by_definition(model, people), atol=2e-4)


@pytest.mark.parametrize("band", [{}, {"low_pass": 0.1}])
@pytest.mark.filterwarnings("ignore::funfmc_neuro.FunFMCWarning")
def test_runs_that_were_censored_cropped_and_joined(tmp_path, atlas, model, band):
    rng, lengths = np.random.default_rng(1), {"1": (60, 52), "2": (57, 50)}
    raw = [
        [write_person(tmp_path, f"sub-{who}_task-a_run-{r}", rng, n) for r, n in enumerate(own)]
        for who, own in lengths.items()
    ]
    options = OPTIONS | {"timing": "locked", "fd_thresh": 0.5}
    cohort = load_bids(tmp_path, atlas=atlas, **options, **band)
    people = []
    for parcels, runs in zip(cohort.timeseries, raw, strict=True):
        parts = []
        for (voxels, table), length in zip(runs, (57, 50), strict=True):
            censored = np.isin(np.arange(len(table)), [30, 31])
            own = clean_series(voxels, table, censored, t_r=2, **band)[:length][~censored[:length]]
            parts.append((own - own.mean(axis=0)) / own.std(axis=0, ddof=1))
        people.append((parcels[~np.isnan(parcels[:, 0])], np.vstack(parts)))
    dense = dense_maps(model, cohort)
    assert_allclose(dense.loadings.get_fdata(), by_definition(model, people), atol=2e-4)
    assert dense.z is None and "too few for a dense z map" in dense.notes[0]


@pytest.mark.filterwarnings("ignore::funfmc_neuro.FunFMCWarning")
def test_runs_that_xcpd_cut_and_that_were_put_in_step(tmp_path, atlas, model):
    rng, people, flags = np.random.default_rng(7), [], np.isin(np.arange(N_TIMES), [20, 21])
    for number, n_cut in enumerate([2, 2, 0, 4]):
        stem = f"sub-{number}_task-a"
        voxels, _ = write_person(tmp_path / "unused", stem, rng)
        image = np.float32(voxels[~flags].T.reshape(*SHAPE, -1))
        write_nifti(place(tmp_path, f"{stem}_{BOLD.replace('preproc', 'denoised')}"), image)
        place(tmp_path, f"{stem}_desc-linc_qc.tsv").write_text(f"num_dummy_volumes\n{n_cut}\n")
        write_confounds(place(tmp_path, f"{stem}_outliers.tsv"), pd.DataFrame({"fd": 1 * flags}))
        people.append(voxels)
    cohort = load_bids(tmp_path, atlas=atlas, timing="locked", accept=CHECKS)
    assert len({run.first for (run,) in store_of(cohort).runs}) == 3
    for number, (run,) in enumerate(store_of(cohort).runs):
        own = people[number][run.first + np.flatnonzero(~run.censored)]
        people[number] = run.values[~run.censored], zscore(own, ddof=1)
    found = dense_maps(model, cohort).loadings.get_fdata()
    assert_allclose(found[1:], by_definition(model, people)[1:], atol=2e-4)


def test_a_person_is_drawn_toward_the_group_unless_they_differ(tmp_path, atlas, model):
    rng, own = np.random.default_rng(2), TRUTH.copy()
    own[8:16, :, 4:] = 0.8
    for number in range(8):
        write_person(tmp_path, f"sub-new{number}_task-a", rng, truth=TRUTH if number else own)
    model.save(tmp_path / "model.npz")
    saved = FunFMC.load(tmp_path / "model.npz")
    people = dense_maps(saved, load_bids(tmp_path, atlas=atlas, **OPTIONS)).people
    assert list(people) == [f"sub-new{number}" for number in range(8)]
    assert agreement(people["sub-new1"], model) > 0.975
    special, plain = (in_planted_order(people[f"sub-new{n}"], model)[8:16, :, 4:] for n in (0, 1))
    assert special.mean() > 0.3 and plain.mean() < 0.1


@pytest.mark.slow
def test_a_film_that_everyone_shares_is_left_out_as_in_the_fit(tmp_path, atlas):
    rng = np.random.default_rng(3)
    film = 2 * ((X < 6) | (Z == 5))[..., None] * rng.normal(size=N_TIMES)
    for number in range(N_PEOPLE):
        write_person(tmp_path, f"sub-{number}_task-a", rng, shared=film)
    cohort = load_bids(tmp_path, atlas=atlas, **OPTIONS | {"timing": "locked"}, standardize="none")
    model = FunFMC("stable", n_clusters=2, n_splits=2, random_state=0).fit(cohort)
    assert agreement(dense_maps(model, cohort).loadings, model) > 0.95


@pytest.mark.slow
def test_copies_in_a_family_add_no_certainty(study, tmp_path, atlas, model, dense):
    for path in sorted(study[0].rglob("*_bold.nii.gz")):
        for twin in "ab":
            for own in path.parent.iterdir():
                copy = own.name.replace("_task", f"{twin}_task")
                place(tmp_path, copy).write_bytes(own.read_bytes())
    with pytest.warns(FunFMCWarning):
        twins = load_bids(tmp_path, atlas=atlas, accept="copies", **OPTIONS)
    found = dense_maps(model, twins, groups=[subject[:-1] for subject in twins.subjects])
    assert_allclose(found.z.get_fdata(), dense.z.get_fdata(), atol=1e-3)


@pytest.mark.slow
def test_other_grids_and_masks_meet_on_the_usual_grid(tmp_path, atlas, model):
    rng = np.random.default_rng(4)
    voxels = [write_person(tmp_path, f"sub-{n}_task-a", rng)[0] for n in range(8)]
    for number in range(5):
        write_nifti(place(tmp_path, f"sub-{number}_task-a_{MASK}"), np.uint8(Z < 5))
    usual = dense_maps(model, load_bids(tmp_path, atlas=atlas, **OPTIONS)).loadings.get_fdata()
    flip = np.array([[-1, 0, 0, SHAPE[0] - 1], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    mirrored = voxels[0].T.reshape(*SHAPE, -1)[::-1]
    write_nifti(place(tmp_path, f"sub-0_task-a_{BOLD}"), np.float32(mirrored), AFFINE @ flip)
    with pytest.warns(FunFMCWarning, match="sub-0: On another grid"):
        found = dense_maps(model, load_bids(tmp_path, atlas=atlas, **OPTIONS))
    assert_allclose(found.loadings.get_fdata(), usual, atol=1e-5)
    assert not usual[Z == 5].any() and usual[Z == 4].all()


def test_a_killed_pass_resumes_and_workers_change_nothing(
    study, atlas, model, dense, tmp_path, monkeypatch
):
    cohort = load_bids(study[0], atlas=atlas, cache_dir=tmp_path, **OPTIONS)
    read, products = [], RunImage.products

    def dying(image, *arguments):
        read.append(image.recipe.run.subject)
        if len(read) == 5:
            raise KeyboardInterrupt
        return products(image, *arguments)

    monkeypatch.setattr(RunImage, "products", dying)
    with pytest.raises(KeyboardInterrupt):
        dense_maps(model, cohort, n_jobs=1)  # With more, any of several could be the fifth.
    resumed = dense_maps(model, cohort, n_jobs=2)
    assert sorted(read[5:]) == cohort.subjects[4:]
    assert_array_equal(resumed.z.get_fdata(), dense.z.get_fdata())
    assert_array_equal(resumed.people["sub-3"].get_fdata(), dense.people["sub-3"].get_fdata())


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_maps(cluster, model, cohort, dense):  # noqa: F811
    with dask_scheduler(cluster.address):
        assert_array_equal(dense_maps(model, cohort).z.get_fdata(), dense.z.get_fdata())


def test_series_and_changed_images_are_refused(tmp_path, atlas, model, cohort):
    rng = np.random.default_rng(5)
    write_person(tmp_path / "in", "sub-1_task-a", rng)
    loaded = load_bids(tmp_path / "in", atlas=atlas, cache_dir=tmp_path / "out", **OPTIONS)
    others = load_timeseries(tmp_path / "out"), replace(cohort, timeseries=cohort.timeseries + 1)
    for series in (*others, cohort.timeseries):
        with pytest.raises(InputError, match="need the images, and these are parcel series"):
            dense_maps(model, series)
    write_person(tmp_path / "in", "sub-1_task-a", rng)
    with pytest.raises(InputError, match="has changed since"), pytest.warns(FunFMCWarning):
        dense_maps(model, loaded)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::funfmc_neuro.FunFMCWarning")
def test_gifti_and_cifti_give_the_planted_vertices(tmp_path):
    atlas, rng = load_atlas("Schaefer100-7", source="bundled"), np.random.default_rng(6)
    labels = np.stack(atlas.surface_labels("fsLR"))
    truth = np.stack([labels % 2, 1 - labels % 2], axis=-1) * rng.uniform(
        0.3, 1, (*labels.shape, 1)
    )
    for number in range(4):
        values = truth @ rng.normal(size=(2, 25)) + 0.2 * rng.normal(size=(*labels.shape, 25))
        values = (100 + values) * (labels > 0)[..., None]
        stem = f"sub-{number}_task-a"
        cifti = place(tmp_path / "cifti", f"{stem}_space-fsLR_den-91k_bold.dtseries.nii")
        write_cifti(cifti, *values, labels > 0)
        for side, own in zip("LR", values, strict=True):
            gifti = place(tmp_path / "gifti", f"{stem}_hemi-{side}_space-fsLR_bold.func.gii")
            write_gifti(gifti, own, encoding="B64BIN")
    options = {"denoise_strategy": "none", "standardize": "none", "timing": "free"}
    cohorts = [load_bids(tmp_path / kind, atlas=atlas, **options) for kind in ("cifti", "gifti")]
    model = FunFMC("stable", n_clusters=2, n_splits=2).fit(cohorts[0])

    cifti, gifti = (dense_maps(model, cohort) for cohort in cohorts)

    assert_allclose(cifti.cortex(), gifti.cortex(), atol=1e-4)
    found = gifti.cortex()[..., np.argsort(-model.loadings_[0])]
    assert np.corrcoef(found[labels > 0].ravel(), truth[labels > 0].ravel())[0, 1] > 0.99
    assert np.isnan(found[labels == 0]).all()
    cifti.people["sub-1"].to_filename(tmp_path / f"own{cifti.extension}")
    assert tuple(nib.load(tmp_path / "own.dscalar.nii").header.get_axis(0).name) == cifti.names
