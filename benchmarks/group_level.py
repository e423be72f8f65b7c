"""Time and peak memory of the whole group level, at the paper's size and at ten times that.

    python -m benchmarks.group_level [--subjects 878 8780]

The real participant level fills the cache, from images with one voxel for each parcel. The real
group level is then timed in its own process, from start-up to the report. At full size this needs
about 13 GB in TMPDIR.
"""

import argparse
import os
import sys
import sysconfig
import tempfile
import time
from pathlib import Path
from typing import get_args

import nibabel as nib
import numpy as np
import pandas as pd

from funfmc_neuro import load_atlas, match_clusters
from funfmc_neuro._defaults import METHOD, MethodName
from funfmc_neuro.simulation import make_fmri_like

N_TIMES, GRID, SPACE = 290, (5, 5, 8), "MNI152NLin2009cAsym"
PROGRAM = str(Path(sysconfig.get_path("scripts"), "funfmc-neuro"))


def write_inputs(folder, n_subjects):
    """Write the atlas and the images, and return the planted loadings."""
    parcels = load_atlas().parcels
    parcels.to_csv(folder / "atlas.tsv", sep="\t", index=False)
    labels = parcels["index"].to_numpy(np.int16).reshape(GRID)
    nib.save(nib.Nifti1Image(labels, np.eye(4)), folder / "atlas.nii")

    loadings = make_fmri_like(1, N_TIMES).loadings
    for number in range(n_subjects):
        series = make_fmri_like(1, N_TIMES, loadings=loadings, random_state=number).timeseries[0]
        image = nib.Nifti1Image(np.float32(100 + series.T.reshape(*GRID, N_TIMES)), np.eye(4))
        func = folder / f"fmriprep/sub-{number}/func"
        func.mkdir(parents=True)
        stem = f"{func}/sub-{number}_task-film_space-{SPACE}"
        nib.save(image, f"{stem}_desc-preproc_bold.nii")
        nib.save(nib.Nifti1Image(np.ones(GRID, np.uint8), np.eye(4)), f"{stem}_desc-brain_mask.nii")
    (folder / "fmriprep/task-film_bold.json").write_text('{"RepetitionTime": 1}')
    return loadings


def run_level(folder, level, *options):
    """Run one level, and return its seconds and its peak resident memory in GB."""
    command = [PROGRAM, folder / "fmriprep", folder / "out", level, "--quiet", *options]
    command += ["--atlas-file", folder / "atlas.nii", "--denoise-strategy", "none"]
    start = time.perf_counter()
    _, status, usage = os.wait4(os.posix_spawn(PROGRAM, list(map(str, command)), os.environ), 0)
    seconds = time.perf_counter() - start
    if status:
        sys.exit(f"The {level} level failed.")
    return seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--subjects", type=int, nargs="+", default=[878, 8780])
    parser.add_argument("--method", choices=get_args(MethodName), default=METHOD)
    args = parser.parse_args()

    with tempfile.TemporaryDirectory(prefix="funfmc-bench-") as scratch:
        folder = Path(scratch)
        planted = write_inputs(folder, max(args.subjects))
        run_level(folder, "participant")
        print("| subjects | seconds | × the first | peak GB | agreement with the truth |")
        print("| --- | --- | --- | --- | --- |")
        times = []
        for n_subjects in args.subjects:
            options = ["--method", args.method, "--participant-label", *range(n_subjects)]
            seconds, peak = run_level(folder, "group", *options)
            times.append(seconds)
            found = pd.read_csv(next(folder.glob("out/group/*_loadings.tsv")), sep="\t")
            agreement = match_clusters(planted, found.filter(like="cluster_").to_numpy()).agreement
            cells = f"{seconds:.1f} | {seconds / times[0]:.1f} | {peak:.2f} | {agreement:.3f}"
            print(f"| {n_subjects:,} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
