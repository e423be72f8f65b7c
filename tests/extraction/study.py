"""Small fMRIPrep folders: names alone for planning, and real files for extraction."""

import json
import zlib

import numpy as np
import pandas as pd

from tests.extraction.images import LABELS, N_PARCELS, paint, write_nifti

SPACE = "space-MNI152NLin2009cAsym"
BOLD = f"{SPACE}_desc-preproc_bold.nii.gz"
MASK = f"{SPACE}_desc-brain_mask.nii.gz"
SIDECAR = f"{SPACE}_desc-preproc_bold.json"
CONFOUNDS = "desc-confounds_timeseries.tsv"
MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]


def place(root, name):
    """Give a file's path in its subject's and session's folder."""
    folders = [part for part in name.split("_") if part.startswith(("sub-", "ses-"))]
    path = root.joinpath(*folders, "func", name)
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def touch(root, stems, endings=(BOLD, CONFOUNDS)):
    """Make empty files, on which any attempt to read an image would fail."""
    for stem in stems:
        for ending in endings:
            place(root, f"{stem}_{ending}").touch()


def write_confounds(path, table):
    table.to_csv(path, sep="\t", index=False, na_rep="n/a")


def write_run(root, stem, n_times=60, *, bold=BOLD, t_r=2.0, **columns):
    """Write a run with its companions, and give its parcel series and confounds."""
    rng = np.random.default_rng(zlib.crc32(stem.encode()))
    names = [*MOTION, "csf", "white_matter", "global_signal"]
    table = pd.DataFrame(rng.normal(size=(n_times, len(names))), columns=names)
    series = rng.normal(1000, 1, (n_times, N_PARCELS))
    series += table.to_numpy() @ rng.normal(size=(len(names), N_PARCELS))
    table = table.assign(**{"framewise_displacement": 0.1, "std_dvars": 1.0} | columns)
    write_nifti(place(root, f"{stem}_{bold}"), paint(series), t_r=t_r)
    write_nifti(place(root, f"{stem}_{MASK}"), np.ones(LABELS.shape, np.uint8))
    place(root, f"{stem}_{SIDECAR}").write_text(json.dumps({"RepetitionTime": t_r}))
    write_confounds(place(root, f"{stem}_{CONFOUNDS}"), table)
    return series, table


def stems(n_subjects):
    return [f"sub-{number}_task-a" for number in range(1, n_subjects + 1)]
