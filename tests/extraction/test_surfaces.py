import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose

from funfmc_neuro import InputError, load_atlas
from funfmc_neuro._extraction.images import CiftiRun
from funfmc_neuro._extraction.parcel_means import Parcellation, read_parcel_means
from tests.extraction.images import write_cifti, write_gifti


def surface_data(mesh, n_times=3):
    atlas = load_atlas(source="bundled")
    labels = np.stack(atlas.surface_labels(mesh))
    data = np.float32(np.random.default_rng(0).normal(100, 10, (*labels.shape, n_times)))
    return Parcellation.from_atlas(atlas, mesh), labels, data


def plain_means(data, labels):
    return np.transpose(
        [data[labels == index].mean(axis=0, dtype=float) for index in range(1, 201)]
    )


def write_pair(folder, data, **options):
    return [
        write_gifti(folder / f"{h}.func.gii", d, **options) for h, d in zip("LR", data, strict=True)
    ]


@pytest.mark.parametrize(
    ("mesh", "options"),
    [
        pytest.param("fsaverage", {}, marks=pytest.mark.slow),
        ("fsaverage6", {"encoding": "B64BIN"}),
        ("fsaverage5", {"encoding": "ASCII"}),
        ("fsLR", {}),
    ],
)
def test_gifti_is_averaged_by_vertex(tmp_path, mesh, options):
    parcellation, labels, data = surface_data(mesh)
    means = read_parcel_means(write_pair(tmp_path, data, **options), parcellation)
    assert_allclose(means.values, plain_means(data, labels), rtol=1e-7)


@pytest.mark.parametrize("ordering", ["C", "F"])
def test_gifti_may_hold_the_run_in_one_array(tmp_path, ordering):
    parcellation, labels, data = surface_data("fsaverage5")
    paths = [tmp_path / "L.func.gii", tmp_path / "R.func.gii"]
    for path, values in zip(paths, data, strict=True):
        array = nib.gifti.GiftiDataArray(values, ordering=ordering, meta={"TimeStep": "2200.0"})
        nib.GiftiImage(darrays=[array]).to_filename(path)

    means = read_parcel_means(paths, parcellation)

    assert_allclose(means.values, plain_means(data, labels))
    assert means.t_r == 2.2


def test_cifti_is_averaged_over_the_vertices_that_it_has(tmp_path):
    parcellation, labels, data = surface_data("fsLR", n_times=20)
    present = np.random.default_rng(1).random(labels.shape) < 0.9
    usable = present.copy()
    data[0, :500, 4], data[1, :500] = np.nan, 7
    usable[:, :500] = False
    path = write_cifti(tmp_path / "bold.dtseries.nii", *data, present, t_r=0.8)

    means = read_parcel_means([path], parcellation)

    assert_allclose(means.values, plain_means(data, labels * usable))
    assert_allclose(means.coverage, (np.bincount(labels[usable]) / np.bincount(labels.flat))[1:])
    assert means.t_r == 0.8


@pytest.mark.parametrize("baseline", [0, 1000])
@pytest.mark.parametrize("mesh", ["fsLR", "fsaverage5"])
def test_vertices_near_zero_are_not_covered(tmp_path, mesh, baseline):
    parcellation, labels, data = surface_data(mesh, n_times=12)
    data += baseline - 100
    is_faint = (labels == 5) | ((labels == 150) & (np.arange(labels.shape[1]) % 3 > 0))
    data[is_faint] *= 1e-4
    if mesh == "fsLR":
        paths = [write_cifti(tmp_path / "a.dtseries.nii", *data, labels > 0)]
    else:
        paths = write_pair(tmp_path, data)

    means = read_parcel_means(paths, parcellation)

    assert_allclose(means.coverage[[3, 4, 149]], [1, 0, 1 / 3], atol=0.06)
    assert_allclose(means.values[:, 149], data[(labels == 150) & ~is_faint].mean(axis=0), atol=1e-3)


def test_another_mesh_is_refused(tmp_path):
    _, labels, data = surface_data("fsaverage5")
    parcellation = surface_data("fsLR")[0]
    with pytest.raises(InputError, match=r"L\.func\.gii.*10242.*32,492"):
        read_parcel_means(write_pair(tmp_path, data), parcellation)
    with pytest.raises(InputError, match=r"dtseries.*10242.*32492"):
        read_parcel_means(
            [write_cifti(tmp_path / "a.dtseries.nii", *data, labels > 0)], parcellation
        )


def test_hemispheres_must_agree_with_each_other_and_their_names(tmp_path):
    parcellation, _, data = surface_data("fsaverage5")
    with pytest.raises(InputError, match=r"3 volumes and R\.func\.gii has 2"):
        read_parcel_means(write_pair(tmp_path, [data[0], data[1, :, :2]]), parcellation)
    swapped = write_pair(tmp_path, data, meta={"AnatomicalStructurePrimary": "CortexRight"})
    with pytest.raises(InputError, match=r"L\.func\.gii says inside that it is CortexRight"):
        read_parcel_means(swapped, parcellation)


@pytest.mark.parametrize("extension", ["func.gii", "dtseries.nii"])
@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.999])
def test_a_truncated_surface_file_fails_by_name(tmp_path, extension, share):
    parcellation, labels, data = surface_data("fsaverage5")
    if extension == "func.gii":
        paths = write_pair(tmp_path, data)
    else:
        paths = [write_cifti(tmp_path / "L.dtseries.nii", *data, labels > 0)]
    content = paths[0].read_bytes()
    paths[0].write_bytes(content[: int(share * len(content))])
    with pytest.raises(InputError, match=f"L.{extension} is truncated or corrupt"):
        read_parcel_means(paths, parcellation)


@pytest.mark.parametrize("change", [b'IndexOffset="9"', b'IndexOffsex="8"'])
def test_a_cifti_whose_vertices_cannot_be_placed_fails_by_name(tmp_path, change):
    parcellation, labels, data = surface_data("fsLR")
    path = write_cifti(tmp_path / "a.dtseries.nii", *data, labels > 0)
    path.write_bytes(path.read_bytes().replace(b'IndexOffset="8"', change))
    with pytest.raises(InputError, match=r"a\.dtseries\.nii is truncated or corrupt"):
        read_parcel_means([path], parcellation)


def test_a_cifti_run_shares_the_locations_of_another_only_if_they_are_the_same(tmp_path):
    def run(name, n_times, absent, like=None):
        present = np.tile(np.arange(9) != absent, (2, 1))
        path = write_cifti(tmp_path / f"{name}.dtseries.nii", *np.ones((2, 9, n_times)), present)
        return CiftiRun(path, like)

    first = run("first", 3, absent=0)
    longer, shifted = (
        run("longer", 5, absent=0, like=first),
        run("shifted", 3, absent=1, like=first),
    )
    assert longer.structures is first.structures and longer.n_times == 5
    assert shifted.signature == CiftiRun(shifted.path).signature != first.signature
