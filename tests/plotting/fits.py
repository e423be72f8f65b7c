"""Small fitted models that the tests of figures, maps and the report share."""

import warnings
from functools import cache

import nibabel as nib
import numpy as np

from funfmc_neuro import Cohort, FunFMC, FunFMCWarning, load_atlas
from funfmc_neuro._atlas.atlas import offline_volume
from funfmc_neuro._atlas.load import atlas_from_table
from funfmc_neuro._model.estimator import result_of
from funfmc_neuro.simulation import make_fmri_like

ATLAS = load_atlas("Schaefer200-17", source="bundled")
NAMES = list(ATLAS.parcels["name"])
DROPPED = NAMES.index("17Networks_RH_SomMotB_Cent_1")
MARKUP = ["<script>document.title='run'</script>", r"$\nosuch{x}$", '"><img src=x>', "a &amp; b"]


def make_cohort(n_clusters=3, n_subjects=24, n_times=30, atlas=ATLAS, **fields):
    """Simulate a cohort. One on the Schaefer atlas has a dropped parcel."""
    labels = list(atlas.parcels["name"]) if atlas else [f"roi{j}" for j in range(40)]
    rng = np.random.default_rng(0)
    # Each parcel that is not pure has a loading of ±0.5 and perhaps one of ±0.3.
    loadings = np.zeros((len(labels), n_clusters))
    rows = np.arange(len(labels))
    for size in (0.3, 0.5):
        loadings[rows, rng.integers(n_clusters, size=len(rows))] = size * rng.choice(
            [-1, 1], len(rows)
        )
    pure = rng.choice(np.setdiff1d(rows, DROPPED), 3 * n_clusters, replace=False)
    loadings[pure] = np.repeat(np.eye(n_clusters), 3, axis=0)
    series = make_fmri_like(n_subjects, n_times, loadings=loadings, noise=0.5).timeseries
    if atlas is ATLAS:
        series[:, :, DROPPED] = np.nan
    subjects = [f"sub-{number:04}" for number in range(n_subjects)]
    return Cohort(series, subjects, labels, atlas=atlas, **fields)


def fit(cohort, groups=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FunFMCWarning)
        return FunFMC(n_jobs=1, **{"n_splits": 2, "method": "stable"} | options).fit(
            cohort, groups=groups
        )


@cache
def fitted(n_clusters=3, n_subjects=24):
    cohort = make_cohort(n_clusters, n_subjects)
    return fit(cohort, n_clusters=n_clusters), cohort


@cache
def fitted_sparse():
    """Fit 13 planted clusters that are never negative. The first is made tentative."""
    loadings = np.eye(13)[np.arange(100) * 13 // 100]
    series = make_fmri_like(10, 60, loadings=loadings, noise=0.3).timeseries
    atlas, subjects = load_atlas("Schaefer100-7"), [f"sub-{number}" for number in range(10)]
    cohort = Cohort(series, subjects, list(atlas.parcels["name"]), atlas=atlas)
    model = fit(cohort, method="sparse", max_clusters=13)
    model.reproducibility_[0] = result_of(model).fit.reproducibility[0] = 0.5
    return model, cohort


@cache
def fitted_with_markup():
    """Fit parcels, networks and an atlas whose names are markup, with indices that skip."""
    parcels = ATLAS.parcels.iloc[80:120].reset_index(drop=True)
    parcels = parcels.assign(
        index=np.arange(40) * 3 + 7, name=MARKUP + NAMES[84:120], network=MARKUP * 10
    )
    cohort = make_cohort(2, atlas=atlas_from_table(MARKUP[0], parcels))
    return fit(cohort, max_clusters=3), cohort


def anonymous_volume(folder, shift=0, flipped=False):
    """Load Schaefer100-7's volume at about 3 mm as a user's own, with no names."""
    image = offline_volume(load_atlas("Schaefer100-7"))
    every = round(3 / image.header.get_zooms()[0])
    image = image.slicer[:: -every if flipped else every, ::every, ::every]
    affine = image.affine + np.outer([0, 0, shift, 0], [0, 0, 0, 1])
    path = folder / f"mine{shift}{'flipped' * flipped}.nii"
    nib.Nifti1Image(np.asarray(image.dataobj, dtype=np.int16), affine).to_filename(path)
    return load_atlas(path)
