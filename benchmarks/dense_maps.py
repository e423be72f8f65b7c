"""Dense maps: against a planted truth, beside dual regression on real surfaces, and their time.

    python -m benchmarks.dense_maps [planted] [real] [time] [--figure FILE]

`real` needs images/surface_rest.npz under FUNFMC_TEST_DATA. Times are of the processor, on one
thread, and each is the least of three.
"""

import argparse
import tempfile
import time
import tracemalloc
from pathlib import Path

import nibabel as nib
import numpy as np
from nilearn.datasets import load_fsaverage
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

from benchmarks._shared import print_header, print_row, real_file
from funfmc_neuro import Cohort, FunFMC, dense_maps, load_atlas, load_bids
from funfmc_neuro._atlas.label_images import Grid
from funfmc_neuro._engine.clusters import factor_covariance
from funfmc_neuro._extraction.parcel_means import Parcellation, parcels_on_grid
from funfmc_neuro._support.errors import CHECKS
from funfmc_neuro._support.parallel import one_blas_thread
from funfmc_neuro.simulation._fmriprep import _simulate_confounds

SPACE = "MNI152NLin2009cAsym"
ATLAS = load_atlas(source="bundled")


def place(root, person, ending):
    (folder := root / f"sub-{person:03}" / "func").mkdir(parents=True, exist_ok=True)
    return folder / f"sub-{person:03}_task-rest_{ending}"


def parcels_of(shape, affine):
    columns = parcels_on_grid(Parcellation.from_atlas(ATLAS, SPACE), Grid.of(shape, affine))[0]
    return columns.reshape(shape, order="F")


def write_volumes(root, person, values, mask, affine, extension=".nii.gz"):
    image = nib.Nifti1Image(np.float32(values), affine)
    image.header["pixdim"][4] = 2
    image.to_filename(place(root, person, f"space-{SPACE}_desc-preproc_bold{extension}"))
    mask_path = place(root, person, f"space-{SPACE}_desc-brain_mask.nii.gz")
    nib.Nifti1Image(np.uint8(mask), affine).to_filename(mask_path)


def write_surfaces(root, person, values, mesh):
    for side, own in zip("LR", np.float32(values), strict=True):
        arrays = [nib.gifti.GiftiDataArray(volume) for volume in own]
        path = place(root, person, f"hemi-{side}_space-{mesh}_bold.func.gii")
        nib.GiftiImage(darrays=arrays).to_filename(path)


def write_confounds(root, person, n_times, rng):
    table = _simulate_confounds(n_times, rng)
    path = place(root, person, "desc-confounds_timeseries.tsv")
    table.to_csv(path, sep="\t", index=False, na_rep="n/a")
    return table


def standardized(series):
    centred = series - series.mean(axis=-2, keepdims=True)
    return centred / centred.std(axis=-2, keepdims=True)


# Planted clusters: balls that know nothing of the atlas.


def planted(folder, _):
    print_header(
        "FWHM of noise",
        "people",
        "agreement",
        "parcels alone",
        "one person",
        "noise with |z| > 1.96",
        "other clusters' voxels",
    )
    for smoothing, n_people in [(0, 12), (0, 40), (0.5, 40), (1, 12), (1, 40), (1, 160)]:
        row = planted_study(folder / f"{smoothing}-{n_people}", smoothing, n_people)
        print_row(f"{6 * 2.355 * smoothing:.0f} mm", n_people, *row)


def planted_study(root, smoothing, n_people, n_times=120):
    rng, shape = np.random.default_rng(n_people + int(smoothing)), (25, 31, 24)
    affine = nib.affines.from_matvec(6 * np.eye(3), [-72, -108, -54])
    labels = parcels_of(shape, affine)
    brain = gaussian_filter(1.0 * (labels > 0), 1) > 0.2
    points = nib.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))
    centres = np.array([[0, -80, 10], [-45, -20, 40], [45, -20, 40], [0, 45, 15], [0, -35, 55]])
    truth = 0.5 * (np.linalg.norm(points[..., None, :] - centres, axis=-1) < 42) * brain[..., None]
    noise_sd = np.sqrt(1 - np.square(truth).sum(axis=-1, keepdims=True))
    for person in range(n_people):
        table = write_confounds(root, person, n_times, rng)
        noise = gaussian_filter(
            rng.normal(size=(*shape, n_times)), [smoothing] * 3 + [0], mode="wrap"
        )
        values = truth @ rng.normal(size=(5, n_times)) + noise_sd * noise / noise.std()
        values += points / 50 @ standardized(table[["trans_x", "trans_y", "csf"]].to_numpy()).T
        write_volumes(root, person, 1000 + 10 * values, brain, affine, ".nii")

    cohort = load_bids(root, atlas=ATLAS, accept=CHECKS)
    model = FunFMC(n_clusters=5, random_state=0).fit(cohort)
    dense = dense_maps(model, cohort)
    found = dense.loadings.get_fdata()[brain]
    order = np.corrcoef(truth[brain].T, found.T)[:5, 5:].argmax(axis=1)
    flat = np.vstack([np.zeros(5), model.loadings_])[labels[brain]]
    maps = found, flat, dense.people[cohort.subjects[0]].get_fdata()[brain]
    agreements = [np.diag(np.corrcoef(truth[brain].T, own[:, order].T), 5).mean() for own in maps]
    passes, is_noise = np.abs(dense.z.get_fdata()[..., order]) > 1.96, ~truth.any(axis=-1)
    in_others = (truth == 0) & ~is_noise[..., None]
    return *agreements, passes[brain & is_noise].mean(), passes[in_others].mean()


# Real surfaces: maps from one run, judged on another.


def real(folder, figure):
    with np.load(real_file("images/surface_rest.npz")) as stored:
        series, vertices = np.float32(stored["series"]), stored["vertices"]
    spheres = [part.coordinates for part in load_fsaverage("fsaverage5")["sphere"].parts.values()]
    nearest = [KDTree(own[at]).query(own)[1] for own, at in zip(spheres, vertices, strict=True)]
    for run, person in np.ndindex(2, len(series)):
        values = np.take_along_axis(series[person, run], np.array(nearest)[:, None], axis=2)
        write_surfaces(folder / f"run{run}", person, values, "fsaverage5")
    first, second = (
        load_bids(folder / f"run{run}", atlas=ATLAS, denoise_strategy="none") for run in (0, 1)
    )

    def at_vertices(maps):
        return np.concatenate([own[at] for own, at in zip(maps, vertices, strict=True)])

    labels = at_vertices(ATLAS.surface_labels("fsaverage5"))
    voxels = np.concatenate([series[:, :, 0], series[:, :, 1]], axis=-1)
    used = (labels > 0) & (np.ptp(voxels, axis=2) > 0).all(axis=(0, 1))
    voxels, labels = standardized(voxels[..., used]), labels[used]
    points = at_vertices([spheres[0], spheres[1] + 1000])[used]
    neighbours = KDTree(points).query(points, 6)[1][:, 1:]
    crosses = labels[neighbours] != labels[:, None]

    print_header(
        "K", "map from run 1", "covariance explained", "variance explained", "border steps"
    )
    for model in (FunFMC("stable", n_clusters=5, random_state=0), FunFMC(random_state=0)):
        loadings = model.fit(first).loadings_
        dense = dense_maps(model, first)
        before, courses = (own.timeseries @ np.linalg.pinv(loadings).T for own in (first, second))
        covariances = voxels[:, 1].mT @ courses
        factors = np.array([factor_covariance(own.T @ own, loadings) for own in second.timeseries])
        dual = (np.linalg.pinv(before) @ voxels[:, 0]).mT
        candidates = {
            "The parcels alone": loadings[labels - 1][None],
            "Dual regression, the group's mean": dual.mean(axis=0)[None],
            "Dense, the group's": at_vertices(dense.cortex())[used][None],
            "Dual regression, each person's": dual,
            "Dense, each person's": np.array(
                [at_vertices(dense.cortex(own))[used] for own in dense.people.values()]
            ),
        }
        for name, maps in candidates.items():
            steps = np.square(maps[:, neighbours] - maps[:, :, None]).sum(axis=(0, 3))
            within = steps[~crosses].mean()
            print_row(
                model.n_clusters_,
                name,
                1 - np.square(covariances - maps @ factors).sum() / np.square(covariances).sum(),
                1 - float(np.square(voxels[:, 1] - courses @ maps.mT).mean()),
                float(np.sqrt(steps[crosses].mean() / within)) if within else "all",
            )
    print("\nBorder steps: those between neighbours in two parcels, over those within one.")
    if figure:
        draw(model, dense, figure)


def draw(model, dense, path, n_clusters=6):
    from matplotlib import pyplot as plt
    from nilearn.plotting import plot_surf

    mesh = load_fsaverage("fsaverage5")["inflated"].parts["left"]
    flat = np.vstack([np.zeros(model.n_clusters_), model.loadings_])
    rows = flat[ATLAS.surface_labels("fsaverage5")[0]], np.nan_to_num(dense.cortex()[0])
    figure, axes = plt.subplots(2, n_clusters, figsize=(18, 6), subplot_kw={"projection": "3d"})
    for (row, cluster), axis in np.ndenumerate(axes):
        style = {"cmap": "RdBu_r", "vmin": -1, "vmax": 1, "colorbar": False}
        plot_surf(mesh, rows[row][:, cluster], axes=axis, **style)
    figure.subplots_adjust(0, 0, 1, 1, 0, 0)
    figure.savefig(path)


# The time of the pass over that of extraction, and its memory.


def timed(folder, _, n_times=290, n_clusters=20):
    rng, shape = np.random.default_rng(0), (65, 77, 60)
    mixing = np.eye(n_clusters)[np.arange(200) % n_clusters].T
    series = rng.normal(size=(10, 200, n_clusters)) @ mixing + rng.normal(size=(10, 200, 200))
    names = list(ATLAS.parcels["name"])
    model = FunFMC("stable", n_clusters=n_clusters, n_splits=2, accept=list(CHECKS))
    model.fit(Cohort(series, list("abcdefghij"), names, ATLAS))

    # AOMIC ID1000's grid, with noise in every voxel, as fMRIPrep masks none.
    affine = nib.affines.from_matvec(np.diag([3, 3, 3.3]), [-96, -132, -78])
    brain = gaussian_filter(1.0 * (parcels_of(shape, affine) > 0), 2) > 0.1
    noise = 1000 + 10 * rng.standard_normal((n_times, *shape[::-1]), np.float32)
    write_volumes(folder / "NIfTI", 0, noise.T, brain, affine)
    flat = noise.reshape(n_times, -1)
    write_surfaces(folder / "GIFTI", 0, np.hsplit(flat[:, : 2 * 10_242], 2), "fsaverage5")
    sides = zip(ATLAS.surface_labels("fsLR"), ("CortexLeft", "CortexRight"), strict=True)
    left, right = (nib.cifti2.BrainModelAxis.from_mask(own > 0, name) for own, name in sides)
    deep = np.arange(brain.size).reshape(shape) < 91_282 - len(left + right)
    places = left + right + nib.cifti2.BrainModelAxis.from_mask(deep, "ThalamusLeft", affine)
    image = nib.Cifti2Image(flat[:, :91_282], (nib.cifti2.SeriesAxis(0, 2, n_times), places))
    image.to_filename(place(folder / "CIFTI", 0, "space-fsLR_den-91k_bold.dtseries.nii"))

    print_header("images", "filter", "people", "extraction, s", "dense, s", "ratio", "peak MB")
    for kind in ("NIfTI", "CIFTI", "GIFTI"):
        root = folder / kind
        write_confounds(root, 0, n_times, rng)
        (root / "task-rest_bold.json").write_text('{"RepetitionTime": 2}')
        for path in root.glob("sub-000/func/*"):
            for person in range(1, 12):
                place(root, person, path.name.partition("rest_")[2]).hardlink_to(path)
        for n_people, band in [(4, {}), (12, {}), (12, {"high_pass": 0.01, "low_pass": 0.1})]:
            people = [f"{person:03}" for person in range(n_people)]
            options = {"atlas": ATLAS, "participants": people, "accept": CHECKS, **band}
            extraction, cohort = seconds(load_bids, root, **options)
            dense, _ = seconds(dense_maps, model, cohort)
            tracemalloc.start()
            dense_maps(model, cohort)
            peak = tracemalloc.get_traced_memory()[1] // 10**6
            tracemalloc.stop()
            filtered = "band-pass" if band else "none"
            print_row(kind, filtered, n_people, extraction, dense, dense / extraction, peak)


def seconds(function, *arguments, **options):
    times = []
    for _ in range(3):
        start = time.process_time()
        with one_blas_thread():
            result = function(*arguments, **options)
        times.append(time.process_time() - start)
    return min(times), result


def main():
    parts = {"planted": planted, "real": real, "time": timed}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--figure", help="draw the real group's maps under the parcels' own")
    args = parser.parse_args()
    for name in args.parts or parts:
        with tempfile.TemporaryDirectory(prefix="funfmc-bench-") as folder:
            parts[name](Path(folder), args.figure)


if __name__ == "__main__":
    main()
