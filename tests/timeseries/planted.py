"""A planted cohort whose series are smooth in time, as BOLD is, and ways to read it back."""

import nibabel as nib
import numpy as np
from scipy.signal import lfilter

from funfmc_neuro import load_timeseries


def plant(n_people=4, n_times=40, n_parcels=14, seed=0):
    rng = np.random.default_rng(seed)
    factors = lfilter([1], [1, -0.8], rng.normal(size=(n_people, n_times, 3)), axis=1)
    noise = rng.normal(scale=0.5, size=(n_people, n_times, n_parcels))
    return (100 + factors[..., np.arange(n_parcels) % 3] + noise).round(4)


def read(source, **options):
    return load_timeseries(source, standardize="none", **options)


def at(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def save_all(folder, names, series, **options):
    for name, values in zip(names, series, strict=True):
        np.savetxt(at(folder / name), values, "%.4f", **options)
    return folder


def atlas_of(path, labels):
    """Write a volume with these labels, which has no names of its own."""
    voxels = np.resize(np.asarray(labels, "i2"), (len(labels), 2, 2))
    nib.save(nib.Nifti1Image(voxels, np.diag([2.0, 2, 2, 1])), at(path))
    return path


def write_ptseries(path, values, names, t_r=0.8):
    vertex = nib.cifti2.BrainModelAxis.from_surface
    models = [(name, vertex([i], 32492, "cortex_left")) for i, name in enumerate(names)]
    axes = (
        nib.cifti2.SeriesAxis(0, t_r, len(values)),
        nib.cifti2.ParcelsAxis.from_brain_models(models),
    )
    nib.Cifti2Image(values, axes).to_filename(at(path))


def answers(cohort, question):
    """Give the basis of each of the account's answers to a question."""
    return [own["basis"] for own in cohort.provenance["account"] if own["question"] == question]
