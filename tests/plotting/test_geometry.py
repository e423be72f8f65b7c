"""The renderer puts each parcel where it belongs, and never mirrors a hemisphere."""

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from nilearn.datasets import load_fsaverage

from funfmc_neuro._atlas.geometry import load_meshes
from funfmc_neuro._drawing.views import BACKGROUND, CAMERAS, camera, rasterise
from funfmc_neuro.plotting import plot_surface
from tests.plotting.fits import ATLAS, NAMES

LABELS = ATLAS.surface_labels("fsaverage5")


def draw(values, size=(1.3, 1), **options):
    axes = Figure(figsize=size).add_subplot()
    plot_surface(values, atlas=ATLAS, axes=axes, outlines=False, colorbar=False, **options)
    return axes, np.asarray(axes.images[0].get_array()).astype(int)


def red(rgba):
    return (rgba[..., 0] > rgba[..., 2] + 60) & (rgba[..., 3] > 0)


def blue(rgba):
    return (rgba[..., 2] > rgba[..., 0] + 60) & (rgba[..., 3] > 0)


def place(mask, brain):
    """The mask's centre within the brain's bounding box, as (across, down) from 0 to 1."""
    box, points = np.argwhere(brain), np.argwhere(mask)
    return ((points.mean(axis=0) - box.min(axis=0)) / np.ptp(box, axis=0))[::-1]


@pytest.mark.parametrize(
    ("name", "size", "across", "down"),
    [
        # In one row: left lateral, left medial, right medial, right lateral.
        ("17Networks_RH_SomMotB_Aud_1", (1.5, 0.3), (0.75, 1), (0, 1)),
        ("17Networks_RH_DefaultA_pCunPCC_1", (1.5, 0.3), (0.625, 0.75), (0, 1)),
        ("17Networks_LH_SomMotB_Aud_1", (1.5, 0.3), (0, 0.25), (0, 1)),
        # Stacked: lateral above medial. Seen from the right, the forehead points right.
        ("17Networks_RH_ContA_PFCl_1", (1.3, 1), (0.75, 1), (0, 0.5)),
        ("17Networks_LH_ContA_PFCl_1", (1.3, 1), (0, 0.25), (0, 0.5)),
        ("17Networks_RH_DefaultA_pCunPCC_1", (1.3, 1), (0.75, 1), (0.5, 1)),
    ],
)
def test_a_named_parcel_lands_on_its_own_picture(name, size, across, down):
    axes, rgba = draw(np.equal(NAMES, name), size)
    y, x = (np.argwhere(red(rgba)) / rgba.shape[:2]).T
    assert across[0] < x.min() < x.max() < across[1]
    assert down[0] < y.min() < y.max() < down[1]
    letters = {text.get_text(): text.get_position()[0] for text in axes.texts}
    assert (letters["L"], letters["R"]) == axes.get_xlim()
    assert not axes.xaxis_inverted()


def test_narrow_views_each_carry_their_own_letter():
    axes, rgba = draw(np.char.count(NAMES, "_RH_"), (1.5, 0.6), views=["dorsal", "ventral"])
    for text in axes.texts:
        column = round(text.get_position()[0] / axes.get_xlim()[1] * rgba.shape[1])
        assert red(rgba)[:, column].any() == (text.get_text() == "R")
    assert len(axes.texts) == 4


@pytest.mark.parametrize("view", ["lateral", "medial"])
@pytest.mark.parametrize("side", [0, 1])
def test_views_agree_with_nilearn(side, view):
    from nilearn.plotting import plot_surf

    hemi = ("left", "right")[side]
    front, back = {
        "lateral": ("ContA_PFCl_1", "DefaultA_IPL_1"),
        "medial": ("DefaultA_PFCm_1", "DefaultA_pCunPCC_1"),
    }[view]
    values = np.equal(NAMES, f"17Networks_{'LR'[side]}H_{front}") * 1.0 - np.equal(
        NAMES, f"17Networks_{'LR'[side]}H_{back}"
    )
    ours = np.hsplit(draw(values, (1.3, 0.6), views=view)[1], 2)[side]

    figure = Figure(figsize=(2, 2))
    plot_surf(
        load_fsaverage("fsaverage5")["inflated"].parts[hemi],
        np.append(0, values)[LABELS[side]],
        hemi=hemi,
        view=view,
        cmap="brg",
        vmin=-1,
        vmax=3,
        colorbar=False,
        axes=figure.add_subplot(projection="3d"),
    )
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    theirs = np.asarray(canvas.buffer_rgba()).astype(int)
    brain = theirs[..., 1] < 200
    # On this scale -1 is blue, 0 is purple and 1 is red.
    for our_mask, channel in [(red(ours), 0), (blue(ours), 2)]:
        their_mask = theirs[..., channel] > theirs[..., 2 - channel] + 150
        np.testing.assert_allclose(
            place(our_mask, ours[..., 3] > 0), place(their_mask, brain), atol=0.05
        )


@pytest.mark.parametrize("view", CAMERAS)
@pytest.mark.parametrize("side", [0, 1])
def test_each_view_shows_the_side_that_it_names_and_is_no_mirror_image(side, view):
    rotation, mesh = camera(side, view), load_meshes("fsaverage5", "pial")[side]
    assert np.linalg.det(rotation) == pytest.approx(1)
    outward = 1 if side else -1
    axis, sign = {
        "lateral": (0, outward),
        "medial": (0, -outward),
        "anterior": (1, 1),
        "posterior": (1, -1),
        "dorsal": (2, 1),
        "ventral": (2, -1),
    }[view]
    coordinate = sign * mesh.points[:, axis]
    near = (coordinate > np.median(coordinate)).astype(int)
    seen, _ = rasterise(mesh, near, rotation, 0.5)
    assert seen[seen != BACKGROUND].mean() > 0.7


def test_smoothed_borders_keep_vertices_in_their_parcels():
    mesh, rotation = load_meshes("fsaverage5", "inflated")[1], camera(1, "lateral")
    parcel, _ = rasterise(mesh, LABELS[1], rotation, 3)
    points = mesh.points @ rotation.T * 3
    x, y, _ = np.round(points - points.min(axis=0)).astype(int).T
    facing = (mesh.normals() @ rotation[2] > 0.7) & (mesh.points[:, 0] > 0)
    assert np.mean(parcel[::-1][y, x][facing] == LABELS[1][facing]) > 0.97
