"""Simulated confound tables, and the artefacts that follow from any such table."""

import numpy as np
import pandas as pd

from ._fmriprep_networks import autoregressive

_MOTION = ["trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z"]
_TISSUES = ["csf", "white_matter"]
_HEAD_RADIUS_MM = 50
_DRIFT_PERIOD_SECONDS = 128
_N_COMPONENTS = 6


def simulate_confounds(n_times: int, t_r: float, rng: np.random.Generator) -> pd.DataFrame:
    """Draw a table with fMRIPrep's columns: a head that drifts and jerks, and slow physiology."""
    jerks = (rng.random((n_times, 1)) < 0.02) * rng.normal(0, 0.15, (n_times, 6))
    millimetres = np.cumsum(rng.normal(0, 0.015, (n_times, 6)) + jerks, axis=0)
    displacement = np.r_[np.nan, np.abs(np.diff(millimetres, axis=0)).sum(axis=1)]
    physiology = autoregressive(n_times, 2 * _N_COMPONENTS, 0.7, rng)

    columns = dict(zip(_TISSUES, 1000 + 5 * physiology[:, :2].T, strict=True))
    columns["std_dvars"] = 0.9 + displacement
    columns["framewise_displacement"] = displacement
    components = physiology / np.sqrt(n_times)
    for number in range(_N_COMPONENTS):
        columns[f"a_comp_cor_{number:02}"] = components[:, number]
        columns[f"t_comp_cor_{number:02}"] = components[:, _N_COMPONENTS + number]
    for number in range(int(2 * n_times * t_r / _DRIFT_PERIOD_SECONDS)):
        phase = np.pi * (number + 1) * (np.arange(n_times) + 0.5) / n_times
        columns[f"cosine{number:02}"] = np.sqrt(2 / n_times) * np.cos(phase)
    motion = millimetres / np.repeat([1, _HEAD_RADIUS_MM], 3)
    return pd.DataFrame(columns | dict(zip(_MOTION, motion.T, strict=True)))


def simulate_artefacts(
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
