"""A small fMRIPrep folder with planted overlapping networks."""

import os
from collections.abc import Sequence
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from .._atlas import load_atlas
from .._errors import InputError
from .._files import atomic_path, write_json, write_tsv
from .._limits import check_size
from .._readers import describe_pipeline, format_name
from .._readers.images import Grid, Parcellation, parcels_on_grid
from .._version import __version__
from ._fmriprep_artefacts import simulate_artefacts, simulate_confounds
from ._fmriprep_networks import plant_loadings, simulate_activity

_PIPELINE = "funfmc-neuro simulation"
_SPACE = "MNI152NLin2009cAsym"
_T_R = 2.2
_FEWEST_VOLUMES = 50

# 6 mm voxels, tight around the cortex, leave every parcel several.
_SHAPE = (25, 31, 24)
_AFFINE = np.array([[6.0, 0, 0, -72], [0, 6, 0, -108], [0, 0, 6, -54], [0, 0, 0, 1]])
_BASELINE, _ACTIVITY_SD, _VOXEL_NOISE_SD = 1000, 10, 3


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
    tables = [simulate_confounds(n_times, _T_R, rng) for _ in range(n_subjects)]
    return write_dataset(Path(folder), tables, task, rng)


def write_dataset(
    folder: Path, tables: Sequence[pd.DataFrame], task: str, rng: np.random.Generator
) -> np.ndarray:
    """Write one subject for each confounds table, and give the planted loadings."""
    subjects = [f"{number:04}" for number in range(1, len(tables) + 1)]
    stems = [format_name({"sub": subject, "task": task}, "", "") for subject in subjects]
    _claim(folder)
    write_tsv(
        folder / "participants.tsv",
        pd.DataFrame({"participant_id": [f"sub-{subject}" for subject in subjects]}),
    )

    atlas = load_atlas(source="bundled")
    loadings = plant_loadings(atlas.parcels)
    grid = Grid(_SHAPE, tuple(_AFFINE.ravel().tolist()))
    columns = parcels_on_grid(Parcellation.from_atlas(atlas, _SPACE), grid)[0]
    columns = columns.reshape(_SHAPE, order="F")
    brain = columns > 0
    parcel_of = columns[brain] - 1
    positions = pd.DataFrame(np.argwhere(brain)).groupby(parcel_of).mean().to_numpy()

    for subject, stem, table in zip(subjects, stems, tables, strict=True):
        series = simulate_activity(loadings, len(table), rng)
        series += simulate_artefacts(table, positions, rng)
        voxels = _BASELINE + _ACTIVITY_SD * series.T[parcel_of]
        voxels += _VOXEL_NOISE_SD * rng.standard_normal(voxels.shape, np.float32)
        table = table.assign(global_signal=voxels.mean(axis=0))
        _write_run(folder / f"sub-{subject}" / "func" / stem, brain, voxels, table)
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
