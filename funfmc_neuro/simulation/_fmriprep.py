"""A small fMRIPrep folder with planted overlapping networks."""

import os
from collections.abc import Sequence
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from .._atlas.label_images import Grid
from .._atlas.load import load_atlas
from .._discovery.bids_folders import describe_pipeline
from .._discovery.bids_names import format_name
from .._extraction.denoise import cosine_drifts
from .._extraction.parcel_means import Parcellation, parcels_on_grid
from .._support.errors import InputError
from .._support.files import atomic_path, write_json, write_tsv
from .._support.limits import check_size
from .._version import __version__
from ._series import autoregressive

_PIPELINE = "funfmc-neuro simulation"
_SPACE = "MNI152NLin2009cAsym"
_T_R = 2.2
_FEWEST_VOLUMES = 50

# 6 mm voxels, tight around the cortex, leave every parcel several.
_SHAPE = (25, 31, 24)
_AFFINE = np.array([[6.0, 0, 0, -72], [0, 6, 0, -108], [0, 0, 6, -54], [0, 0, 0, 1]])
_BASELINE, _ACTIVITY_SD, _VOXEL_NOISE_SD = 1000, 10, 3

# Each of Yeo's 17 networks as a mixture of five systems. A row with a 1 is pure.
_MIXTURES = {
    #               visual somatomotor salience control default
    "VisCent":      (1.0,   0.0,        0.0,     0.0,    0.0),
    "VisPeri":      (0.65,  0.2,        0.0,     0.0,    0.0),
    "SomMotA":      (0.0,   1.0,        0.0,     0.0,    0.0),
    "SomMotB":      (0.0,   0.65,       0.3,     0.0,    0.0),
    "DorsAttnA":    (0.5,   0.0,        0.0,     0.45,   0.0),
    "DorsAttnB":    (0.0,   0.5,        0.0,     0.4,    0.0),
    "SalVentAttnA": (0.0,   0.0,        1.0,     0.0,    0.0),
    "SalVentAttnB": (0.0,   0.0,        0.55,    0.4,    0.0),
    "LimbicA":      (0.0,   0.0,        0.0,     0.0,    0.3),
    "LimbicB":      (0.0,   0.0,        0.0,     0.0,    0.35),
    "ContA":        (0.0,   0.0,        0.0,     1.0,    0.0),
    "ContB":        (0.0,   0.0,        0.0,     0.6,    0.35),
    "ContC":        (0.0,   0.0,        0.0,     0.45,   0.45),
    "DefaultA":     (0.0,   0.0,        0.0,     0.0,    1.0),
    "DefaultB":     (0.0,   0.0,        -0.25,   0.0,    0.65),
    "DefaultC":     (0.35,  0.0,        0.0,     0.0,    0.55),
    "TempPar":      (0.0,   0.4,        0.0,     0.0,    0.45),
}  # fmt: skip

_FACTOR_CORRELATION = np.array(
    [
        [1.0, 0.3, 0.15, 0.1, 0.0],
        [0.3, 1.0, 0.3, 0.1, 0.0],
        [0.15, 0.3, 1.0, 0.3, -0.2],
        [0.1, 0.1, 0.3, 1.0, 0.1],
        [0.0, 0.0, -0.2, 0.1, 1.0],
    ]
)
_TOTAL_VARIANCE = 1.8
_LAG_ONE_CORRELATION = 0.4

_MOTION = ["trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z"]
_TISSUES = ["csf", "white_matter"]
_HEAD_RADIUS_MM = 50
_N_COMPONENTS = 6


def make_fmriprep_dataset(
    folder: str | os.PathLike[str],
    *,
    n_subjects: int = 24,
    n_times: int = 160,
    task: str = "moviewatching",
    random_state: int | np.random.Generator | None = 0,
) -> np.ndarray:
    """Write a small simulated fMRIPrep dataset, and return the loadings planted in it.

    Five correlated systems (visual, somatomotor, salience, control and default) overlap on the 200
    parcels of the bundled Schaefer atlas. Artefacts of motion, physiology and drift lie on top,
    and follow each run's confounds table. Files are named as in AOMIC ID1000, with 6 mm voxels and
    a repetition time of 2.2 s.

    Parameters
    ----------
    folder : path
        A new or empty folder, or one that this function wrote before.
    n_subjects : int, default=24
    n_times : int, default=160
        Volumes in each subject's one run, at least 50.
    task : str, default="moviewatching"
        The task in the file names.
    random_state : int, Generator or None, default=0
        Decides the series and the artefacts. The loadings are always the same.

    Returns
    -------
    ndarray of shape (200, 5)
        The loadings, in the order of ``load_atlas("Schaefer200-17").parcels``.
    """
    if n_subjects < 1 or n_times < _FEWEST_VOLUMES:
        raise InputError(
            f"n_subjects is {n_subjects} and n_times is {n_times}. "
            f"Ask for at least 1 subject and {_FEWEST_VOLUMES} volumes."
        )
    check_size("The simulation", n_subjects=n_subjects, n_times=n_times)
    rng = np.random.default_rng(random_state)
    tables = [_simulate_confounds(n_times, rng) for _ in range(n_subjects)]
    return write_dataset(Path(folder), tables, task, rng)


def write_dataset(
    folder: Path, tables: Sequence[pd.DataFrame], task: str, rng: np.random.Generator
) -> np.ndarray:
    """Write one subject for each confounds table, and give the planted loadings."""
    subjects = [f"sub-{number:04}" for number in range(1, len(tables) + 1)]
    stems = [format_name({"sub": subject[4:], "task": task}, "", "") for subject in subjects]
    _claim(folder)
    write_tsv(folder / "participants.tsv", pd.DataFrame({"participant_id": subjects}))

    atlas = load_atlas(source="bundled")
    loadings = _plant_loadings(atlas.parcels)
    grid = Grid.of(_SHAPE, _AFFINE)
    columns = parcels_on_grid(Parcellation.from_atlas(atlas, _SPACE), grid)[0]
    columns = columns.reshape(_SHAPE, order="F")
    brain = columns > 0
    parcel_of = columns[brain] - 1
    positions = pd.DataFrame(np.argwhere(brain)).groupby(parcel_of).mean().to_numpy()

    for subject, stem, table in zip(subjects, stems, tables, strict=True):
        series = _simulate_activity(loadings, len(table), rng)
        series += _simulate_artefacts(table, positions, rng)
        voxels = _BASELINE + _ACTIVITY_SD * series.T[parcel_of]
        voxels += _VOXEL_NOISE_SD * rng.standard_normal(voxels.shape, np.float32)
        table = table.assign(global_signal=voxels.mean(axis=0))
        _write_run(folder / subject / "func" / stem, brain, voxels, table)
    return loadings


def _claim(folder: Path) -> None:
    is_used = folder.is_dir() and any(not path.name.startswith(".") for path in folder.iterdir())
    if is_used and describe_pipeline(folder).get("source") != _PIPELINE:
        raise InputError(f"{folder} already holds other files. Choose a new or empty folder.")
    description = {
        "Name": "Simulated data, laid out as fMRIPrep's output",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": _PIPELINE, "Version": __version__}],
    }
    write_json(folder / "dataset_description.json", description)


def _write_run(stem: Path, brain: np.ndarray, voxels: np.ndarray, table: pd.DataFrame) -> None:
    bold = np.zeros((*brain.shape, len(table)), np.int16, order="F")
    bold[brain] = voxels.round()
    for ending, data in [("preproc_bold", bold), ("brain_mask", brain.astype(np.uint8))]:
        image = nib.Nifti1Image(data, _AFFINE)
        image.header.set_xyzt_units("mm", "sec")
        image.header["pixdim"][4] = _T_R
        with atomic_path(f"{stem}space-{_SPACE}_desc-{ending}.nii.gz") as path:
            image.to_filename(path)
    write_json(f"{stem}space-{_SPACE}_desc-preproc_bold.json", {"RepetitionTime": _T_R})
    write_tsv(f"{stem}desc-confounds_regressors.tsv", table)
    components = {name: {"Mask": "combined"} for name in table.filter(like="a_comp_cor")}
    write_json(f"{stem}desc-confounds_regressors.json", components)


# The planted answer of the simulated fMRIPrep dataset: five overlapping brain systems.


def _plant_loadings(parcels: pd.DataFrame) -> np.ndarray:
    """Give loadings of shape (n_parcels, 5), in which mixed parcels vary about their network's."""
    loadings = np.array([_MIXTURES[network] for network in parcels["network"]])
    variation = np.random.default_rng(0).uniform(0.75, 1, loadings.shape)
    return np.where(loadings == 1, 1, loadings * variation)


def _simulate_activity(loadings: np.ndarray, n_times: int, rng: np.random.Generator) -> np.ndarray:
    """Give one subject's series, of shape (n_times, n_parcels) and unit variance.

    Every parcel has the same variance and spectrum, so that z-scoring, before or after confound
    regression, leaves the loadings as they were planted.
    """
    mixing = loadings @ np.linalg.cholesky(_FACTOR_CORRELATION)
    noise_sd = np.sqrt(_TOTAL_VARIANCE - (mixing**2).sum(axis=1))
    factors, noise = (
        autoregressive(rng.standard_normal((n_times, size)), _LAG_ONE_CORRELATION)
        for size in mixing.shape[::-1]
    )
    return (factors @ mixing.T + noise * noise_sd) / np.sqrt(_TOTAL_VARIANCE)


# Simulated confound tables, and the artefacts that follow from any such table.


def _simulate_confounds(n_times: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draw a table with fMRIPrep's columns: a head that drifts and jerks, and slow physiology."""
    jerks = (rng.random((n_times, 1)) < 0.02) * rng.normal(0, 0.15, (n_times, 6))
    millimetres = np.cumsum(rng.normal(0, 0.015, (n_times, 6)) + jerks, axis=0)
    displacement = np.r_[np.nan, np.abs(np.diff(millimetres, axis=0)).sum(axis=1)]
    physiology = autoregressive(rng.standard_normal((n_times, 2 * _N_COMPONENTS)), 0.7)

    columns = dict(zip(_TISSUES, 1000 + 5 * physiology[:, :2].T, strict=True))
    columns["std_dvars"] = 0.9 + displacement
    columns["framewise_displacement"] = displacement
    components = physiology / np.sqrt(n_times)
    for number in range(_N_COMPONENTS):
        columns[f"a_comp_cor_{number:02}"] = components[:, number]
        columns[f"t_comp_cor_{number:02}"] = components[:, _N_COMPONENTS + number]
    columns |= cosine_drifts(n_times, _T_R)
    motion = millimetres / np.repeat([1, _HEAD_RADIUS_MM], 3)
    return pd.DataFrame(columns | dict(zip(_MOTION, motion.T, strict=True)))


def _simulate_artefacts(
    confounds: pd.DataFrame, positions: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Give artefacts of shape (n_times, n_parcels), about twice as strong as the activity.

    Their maps follow the parcels' `positions` (n_parcels, 3), and so are alike between subjects:
    left in the data, they replicate as well as real networks do.
    """
    x, y, z = ((positions - positions.mean(axis=0)) / positions.std(axis=0)).T
    edges = np.array([x, y, z, y * z, x * z, x * y])
    everywhere = np.array([1 + 0.5 * np.cos(2 * x), 1 - 0.5 * z])
    motion = confounds[_MOTION]
    sources = [
        (motion, 0.6 * edges),
        (motion.diff().bfill(), 0.3 * edges[::-1]),
        (confounds[_TISSUES], 0.7 * everywhere),
    ]
    artefacts = np.zeros((len(confounds), len(positions)))
    for table, maps in sources:
        own_maps = maps * rng.uniform(0.7, 1.3, (len(maps), 1)) + rng.normal(0, 0.1, maps.shape)
        artefacts += ((table - table.mean()) / table.std()).to_numpy() @ own_maps
    drifts = confounds.filter(like="cosine").to_numpy() * np.sqrt(len(confounds))
    return artefacts + drifts @ rng.normal(0, 0.2, (drifts.shape[1], len(positions)))
