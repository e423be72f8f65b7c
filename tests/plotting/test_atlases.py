"""Every atlas gets a picture, with each value at its place."""

import nibabel as nib
import numpy as np
import pytest

from funfmc_neuro import load_atlas
from funfmc_neuro._drawing.brain import brain_of
from funfmc_neuro._drawing.views import TISSUE
from funfmc_neuro._model.dense import DenseMaps
from funfmc_neuro.plotting import plot_dense, plot_overlap, plot_surface
from tests.plotting.fits import anonymous_volume, fit, make_cohort
from tests.plotting.test_geometry import blue, red


def pixels(figure, position=0):
    return np.asarray(figure.axes[position].images[0].get_array()).astype(int)


def windows(rgba, brain):
    """Cut a stacked painting into its views."""
    layout = brain.layout(stacked=True)
    scale = rgba.shape[1] / layout.width
    for view, left, top in layout.panels:
        box = [top, top + view.parcel.shape[0], left, left + view.parcel.shape[1]]
        y0, y1, x0, x1 = np.round(scale * np.array(box)).astype(int)
        yield view, rgba[y0:y1, x0:x1]


def test_a_value_in_the_left_thalamus_is_drawn_there():
    atlas = load_atlas("Schaefer100-7+aseg")
    names = atlas.parcels["name"]
    values = 1.0 * (names == "THALAMUS_LEFT") - (names == "CAUDATE_LEFT")
    rgba = pixels(plot_surface(values.to_numpy(), atlas=atlas))
    lit = [(view, part) for view, part in windows(rgba, brain_of(atlas)) if red(part).any()]
    assert all(view.name.startswith("z = ") for view, _ in lit)
    view, part = max(lit, key=lambda pair: red(pair[1]).sum())
    assert 0 <= float(view.name.removeprefix("z = ")) <= 16
    y, x = (np.argwhere(red(part)) / part.shape[:2]).T
    # Between the midline and the putamen, and behind the head of the caudate.
    assert 0.15 < x.min() < x.max() < 0.52
    assert y.mean() > np.argwhere(blue(part))[:, 0].mean() / len(part) + 0.2


def test_the_slices_show_every_subcortical_structure_on_its_side():
    atlas = load_atlas("Schaefer100-7+aseg")
    seen = set()
    for view in brain_of(atlas).slices:
        for row in np.unique(view.parcel[view.parcel >= 0]):
            across = np.nonzero(view.parcel == row)[1].mean() / view.parcel.shape[1]
            assert atlas.parcels["hemisphere"][row] != ("R" if across < 0.5 else "L")
            seen.add(row)
    assert seen == set(np.flatnonzero(atlas.is_subcortical))


def test_a_volume_is_drawn_left_on_the_left_however_it_is_stored(tmp_path):
    left = (load_atlas("Schaefer100-7").parcels["hemisphere"] == "L").to_numpy()
    for flipped in (False, True):
        atlas = anonymous_volume(tmp_path, flipped=flipped)
        figure = plot_surface(np.where(left, 1, -1), atlas=atlas, views="axial")
        for _, part in windows(pixels(figure), brain_of(atlas, views="axial")):
            middles = [np.nonzero(mask(part))[1].mean() / part.shape[1] for mask in (red, blue)]
            assert middles[0] < 0.5 < middles[1]
        assert "Axial slices at z =" in figure.get_supxlabel()


def test_a_volume_in_mni_space_is_drawn_on_the_surface_where_its_parcels_are(tmp_path):
    atlas, ours = anonymous_volume(tmp_path, flipped=True), load_atlas("Schaefer100-7")
    for drawn, true in zip(brain_of(atlas).cortex, brain_of(ours).cortex, strict=True):
        assert np.mean(drawn.parcel[true.parcel >= 0] == true.parcel[true.parcel >= 0]) > 0.8
    assert not brain_of(anonymous_volume(tmp_path, shift=60)).cortex


def test_the_template_lies_only_under_a_volume_that_fits_it(tmp_path):
    for shift, expected in [(0, True), (60, False)]:
        slices = brain_of(anonymous_volume(tmp_path, shift), views="axial").slices
        assert any((view.parcel == TISSUE).any() for view in slices) == expected


@pytest.mark.parametrize("n_levels", [2, 11])
def test_lone_voxels_are_drawn_or_counted_as_not_shown(n_levels, tmp_path):
    labels = np.zeros((12, 12, 12), dtype=np.int16)
    labels[(np.arange(n_levels),) * 3] = np.arange(1, n_levels + 1)
    nib.Nifti1Image(labels, np.diag([3, 3, 3, 1])).to_filename(tmp_path / "dots.nii")
    figure = plot_surface(np.ones(n_levels), atlas=tmp_path / "dots.nii")
    assert red(pixels(figure)).any()
    caption = " ".join(figure.get_supxlabel().split())
    assert ("Not shown: 3 parcels" if n_levels == 11 else "left on the left. dots") in caption


def test_parcels_with_no_place_make_a_heat_map():
    model = fit(make_cohort(2, atlas=None), n_clusters=2)
    figure = plot_surface(model)
    for k, loadings in enumerate(model.loadings_.T):
        cells = pixels(figure, k)[:, 30::60]
        np.testing.assert_array_equal(red(cells[0]), loadings > 0.1, strict=True)
        black = np.flatnonzero(cells[-1, :, :3].sum(axis=1) == 0)
        np.testing.assert_array_equal(black, np.sort(model.pure_sets_[k]))
    labels = [label.get_text() for label in figure.axes[1].get_xticklabels()]
    assert labels == list(model.parcels_["name"])
    assert len(plot_overlap(model, effective=True).axes[0].images) == 1


def test_each_view_is_rasterised_once_whatever_is_drawn():
    first, again = (brain_of(load_atlas("Schaefer200-17")) for _ in range(2))
    assert all(a is b for a, b in zip(first.cortex, again.cortex, strict=True))


def dense(image, space):
    return DenseMaps(image, None, {"sub-1": image}, ("Mine",), "made here", space, 9, [])


@pytest.mark.parametrize("direction", [1, -1])
def test_a_dense_volume_is_drawn_left_on_the_left_beside_one_persons(direction):
    affine = nib.affines.from_matvec(np.diag([4 * direction, 4, 4]), [-18 * direction, 0, 0])
    x = affine[0, 0] * np.indices((10, 10, 10, 1))[0] + affine[0, 3]
    figure = plot_dense(dense(nib.Nifti1Image(-np.sign(x, dtype="f4"), affine), "mine"), "sub-1")
    group, own = (axes.get_position() for axes in figure.axes[:2])
    assert (group.y0, group.x1 < own.x0) == (own.y0, True)
    first = pixels(figure, 1)[:, : pixels(figure, 1).shape[1] // 8 * 2]
    assert np.nonzero(red(first))[1].min() < np.nonzero(blue(first))[1].min()


@pytest.mark.parametrize("mesh", ["fsaverage6", "fsLR"])
def test_a_dense_surface_is_drawn_where_its_vertices_are(mesh):
    atlas = load_atlas("Schaefer100-7")
    values = np.append(0, atlas.parcels["name"].str.contains("RH_Vis")).astype("f4")
    arrays = [nib.gifti.GiftiDataArray(values[side]) for side in atlas.surface_labels(mesh)]
    images = tuple(nib.GiftiImage(darrays=[array]) for array in arrays)
    y, x = np.nonzero(red(rgba := pixels(plot_dense(dense(images, mesh)))))
    assert x.min() > rgba.shape[1] / 2
    # The back of the right hemisphere faces the middle from the side, and the edge from within.
    assert x[y < len(rgba) / 2].mean() < 0.7 * rgba.shape[1] < x[y > len(rgba) / 2].mean()
