"""Which parcels lie around each voxel or vertex."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from funfmc_neuro import load_atlas
from funfmc_neuro._extraction.images import CiftiRun, Structure
from funfmc_neuro._extraction.parcel_means import Parcellation, open_run
from funfmc_neuro._extraction.surroundings import surroundings
from tests.extraction.images import AFFINE, small_atlas, write_nifti


def pairs(adjoining):
    return {(first, second) for first, second in np.argwhere(adjoining).tolist() if first < second}


def test_parcels_adjoin_across_a_narrow_gap_and_not_across_a_wide_one(tmp_path):
    reach = int(15 // abs(AFFINE[0, 0]))
    row = np.r_[1, 1, 2, 2, 0, 0, 3, 3, [0] * (2 * reach + 1), 4, 4]
    labels = row[:, None, None] * np.ones((1, 2, 2), int)
    parcellation = Parcellation.from_atlas(small_atlas(tmp_path, labels), "MNI152NLin2009cAsym")
    write_nifti(tmp_path / "bold.nii.gz", np.ones((*labels.shape, 3), np.float32))

    zones, adjoining = surroundings(
        parcellation, *open_run([tmp_path / "bold.nii.gz"], parcellation, None)[:2]
    )

    expected = np.r_[1, 1, 2, 2, 2, 3, 3, 3, [3] * reach, 0, [4] * reach, 4, 4]
    assert_array_equal(zones.reshape(labels.shape, order="F")[:, 1, 1], expected)
    assert pairs(adjoining) == {(1, 2), (2, 3)}


def test_every_mesh_gives_a_few_neighbours_in_the_same_hemisphere():
    atlas, found = load_atlas(source="bundled"), {}
    for mesh in ("fsaverage5", "fsaverage", "fsLR"):
        parcellation = Parcellation.from_atlas(atlas, mesh)
        found[mesh] = pairs(surroundings(parcellation, SimpleNamespace(), np.zeros(0))[1])
        assert all((first <= 100) == (second <= 100) for first, second in found[mesh])
        assert 2 * len(found[mesh]) / 200 == pytest.approx(5.6, abs=0.4)
    assert found["fsaverage"] == found["fsaverage5"]
    assert len(found["fsLR"] & found["fsaverage5"]) > 0.9 * len(found["fsLR"])


def test_the_voxels_of_a_cifti_structure_join_its_parcels():
    parcellation = Parcellation.from_atlas(load_atlas(source="bundled"), "fsLR")
    columns, points = np.repeat([1, 150, 60], 8), 2.0 * np.arange(24)[:, None] * [1, 0, 0]
    run = CiftiRun.__new__(CiftiRun)
    run.structures = [Structure("thalamus", slice(0, 24), points=points)]
    on_mesh = surroundings(parcellation, SimpleNamespace(), columns)[1]
    added = pairs(surroundings(parcellation, run, columns)[1]) - pairs(on_mesh)
    assert added == {(1, 150), (60, 150)}
