"""How often the spin test rejects at 0.05 between independent smooth random maps.

python -m benchmarks.spin_test
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks._shared import over_seeds, parser_for, print_header, print_row
from funfmc_neuro import compare_maps, load_atlas
from funfmc_neuro._atlas.geometry import load_meshes, vertex_rows

PAIRS = [
    ("Schaefer100-7", "Schaefer100-7"),
    ("Schaefer400-17", "Schaefer400-17"),
    ("Schaefer1000-7", "Schaefer1000-7"),
    ("Schaefer200-17", "Schaefer600-7"),
]
FWHMS = [10, 25, 50, 100]  # millimetres on a sphere of radius 100
N_MAPS, N_WAVES = 20, 200


def smooth_maps(atlas, fwhm, rng, mirrored=False, n_maps=N_MAPS):
    """Average Gaussian fields in parcels. `mirrored` ones are the same in both hemispheres."""
    # Only on fsLR does a vertex have a twin in the other hemisphere.
    mesh = "fsLR" if mirrored else "fsaverage5"
    every = 3 if mirrored else 1
    rows = vertex_rows(atlas, mesh)[:, ::every]
    sides = []
    for sphere in load_meshes(mesh, "sphere")[: 1 if mirrored else 2]:
        points = 100 * sphere.points / np.linalg.norm(sphere.points, axis=1, keepdims=True)
        # White noise smoothed by a Gaussian of this width has a covariance √2 times as wide.
        waves = rng.normal(size=(3, N_WAVES)) / (np.sqrt(2) * fwhm / 2.355)
        phases = (points[::every] @ waves).astype(np.float32)
        sides.append(np.hstack([np.cos(phases), np.sin(phases)]))
    fields = [side @ rng.normal(size=(2 * N_WAVES, n_maps)) for side in sides]
    means = pd.DataFrame(np.vstack(fields * (1 + mirrored))).groupby(rows.ravel()).mean()
    return means.reindex(range(len(atlas.parcels))).to_numpy()


def rejections(atlases, fwhm, mirrored, seed):
    rng = np.random.default_rng(seed)
    ours, theirs = (smooth_maps(atlas, fwhm, rng, mirrored) for atlas in atlases)
    table = compare_maps(
        ours, theirs, atlas=atlases[0], other_atlas=atlases[1], n_spins=199, random_state=rng
    )
    degrees = table["n_parcels"] - 2
    t = table["r"] * np.sqrt(degrees / (1 - table["r"] ** 2))
    return np.mean(table["p"] <= 0.05), np.mean(2 * stats.t.sf(np.abs(t), degrees) <= 0.05)


def main():
    args = parser_for(__doc__, replicates=5).parse_args()
    print(f"Each cell has {args.replicates * N_MAPS**2:,} pairs: the spin test (a plain t test).")
    print_header("atlases", "hemispheres", *(f"FWHM {fwhm} mm" for fwhm in FWHMS))
    for names in PAIRS:
        loaded = {name: load_atlas(name) for name in names}
        atlases = [loaded[name] for name in names]
        for mirrored in (False, True):
            if mirrored and not all(atlas.supports("fsLR") for atlas in atlases):
                continue
            rates = [
                np.mean(over_seeds(partial(rejections, atlases, fwhm, mirrored), args), axis=0)
                for fwhm in FWHMS
            ]
            cells = (f"{spin:.1%} ({plain:.0%})" for spin, plain in rates)
            print_row(" and ".join(loaded), "mirrored" if mirrored else "independent", *cells)


if __name__ == "__main__":
    main()
