"""The participant level beside nilearn's masker and beside bare inflation of the same files.

    python -m benchmarks.extraction [--runs 12] [--volumes 290]

The run has AOMIC ID1000's grid, in float32 with noise in every voxel, which gzip can hardly shrink.
Our times are those of the whole command. The baselines' leave out their start-up.
"""

import argparse
import os
import subprocess
import sys
import sysconfig
import tempfile
import time
from pathlib import Path

SPACE = "MNI152NLin2009cAsym"
FILES = {
    "bold.nii.gz": f"space-{SPACE}_desc-preproc_bold.nii.gz",
    "mask.nii.gz": f"space-{SPACE}_desc-brain_mask.nii.gz",
    "confounds.tsv": "desc-confounds_timeseries.tsv",
}

# Each step has a process of its own. This one stays small, since a child's peak memory starts
# from its parent's.
WRITE_RUN = """
import sys, nibabel as nib, numpy as np
from funfmc_neuro import load_atlas
from funfmc_neuro.simulation._fmriprep import _simulate_confounds
shape, n_times, rng = (65, 77, 60), int(sys.argv[1]), np.random.default_rng(0)
affine = nib.affines.from_matvec(np.diag([3, 3, 3.3]), [-96, -132, -78])
noise = 1000 + 100 * rng.standard_normal((n_times, *shape[::-1]), np.float32).T
nib.save(nib.Nifti1Image(noise, affine), "bold.nii.gz")
nib.save(nib.Nifti1Image(np.ones(shape, np.uint8), affine), "mask.nii.gz")
nib.save(load_atlas(source="bundled").volume(sys.argv[2]).image, "atlas.nii.gz")
table = _simulate_confounds(n_times, rng)
# Real tables have about 200 columns, all of which have to be parsed.
table = table.join(type(table)(rng.normal(size=(n_times, 170))).add_prefix("w_comp_cor_"))
table.to_csv("confounds.tsv", sep="\\t", index=False, na_rep="n/a")
"""
INFLATE = """
import sys, time
from isal import igzip
buffer, start = bytearray(2**21), time.perf_counter()
for _ in range(int(sys.argv[1])):
    with igzip.open("bold.nii.gz") as stream:
        while stream.readinto(buffer):
            pass
print(time.perf_counter() - start)
"""
MASK = """
import time
from nilearn.maskers import NiftiLabelsMasker
start = time.perf_counter()
NiftiLabelsMasker("atlas.nii.gz", standardize=None, reports=False).fit_transform("bold.nii.gz")
print(time.perf_counter() - start)
"""


def measure(folder, *command):
    """Give a command's seconds, by its own account if it prints one, and its peak memory in MB."""
    start = time.perf_counter()
    with subprocess.Popen(list(map(str, command)), cwd=folder, stdout=subprocess.PIPE) as process:
        printed = process.stdout.read().strip()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{command[0]} failed.")
    seconds = float(printed) if printed else time.perf_counter() - start
    return seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def write_study(folder, n_runs, n_times):
    """Write one run, and link it into every subject's folder."""
    measure(folder, sys.executable, "-c", WRITE_RUN, n_times, SPACE)
    for subject in range(n_runs):
        func = folder / "fmriprep" / f"sub-{subject}" / "func"
        func.mkdir(parents=True)
        for name, ending in FILES.items():
            (func / f"sub-{subject}_task-film_{ending}").hardlink_to(folder / name)


def run_participant(folder, n_processes):
    program = Path(sysconfig.get_path("scripts"), "funfmc-neuro")
    options = ["--atlas-source", "bundled", "--quiet", "--nprocs", n_processes]
    with tempfile.TemporaryDirectory(dir=folder) as output:
        return measure(folder, program, "fmriprep", output, "participant", *options)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=12)
    parser.add_argument("--volumes", type=int, default=290)
    parser.add_argument(
        "--repeats", type=int, default=3, help="each figure is the fastest of these"
    )
    args = parser.parse_args()

    with tempfile.TemporaryDirectory(prefix="funfmc-bench-") as scratch:
        folder = Path(scratch)
        write_study(folder, args.runs, args.volumes)
        rounds = [
            (
                measure(folder, sys.executable, "-c", INFLATE, args.runs),
                measure(folder, sys.executable, "-c", MASK),
                run_participant(folder, 1),
                run_participant(folder, 2),
            )
            for _ in range(args.repeats)
        ]
    (inflation, _), (masker, masker_mb), (one, our_mb), (two, _) = map(
        min, zip(*rounds, strict=True)
    )
    each, bare = one / args.runs, inflation / args.runs

    print("| work | ours | baseline | ratio | target |")
    print("| --- | --- | --- | --- | --- |")
    for work, ours, name, theirs, unit, ratio, target in [
        ("One run", each, "NiftiLabelsMasker", masker, "s", f"{masker / each:.1f}× faster", "≥ 3×"),
        (
            "Its peak memory",
            our_mb,
            "NiftiLabelsMasker",
            masker_mb,
            "MB",
            f"{our_mb / masker_mb:.2f}×",
            "≤ 1/3",
        ),
        (
            "One run",
            each,
            "Bare isal inflation",
            bare,
            "s",
            f"{each / bare:.2f}× the time",
            "≤ 1.5×",
        ),
        (
            f"{args.runs} runs, `--nprocs 2`",
            two,
            "`--nprocs 1`",
            one,
            "s",
            f"{one / two:.2f}× faster",
            "≥ 1.6×",
        ),
    ]:
        print(f"| {work} | {ours:.4g} {unit} | {name}, {theirs:.4g} {unit} | {ratio} | {target} |")


if __name__ == "__main__":
    main()
