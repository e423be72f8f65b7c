"""The real fsaverage5 rest run that comes with BrainSpace, against the atlas's makers' labels."""

import gzip
from importlib.metadata import files

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from funfmc_neuro import load_atlas
from funfmc_neuro._extraction.parcel_means import Parcellation, read_parcel_means
from tests.extraction.images import write_gifti


@pytest.mark.slow
def test_parcel_means_are_those_of_the_makers_annot_files(test_data, tmp_path):
    paths, runs = [], {}
    for side in ("lh", "rh"):
        source = next(
            file for file in files("brainspace") if file.name.endswith(f"fsa5.{side}.mgz")
        )
        runs[side] = (
            nib.MGHImage.from_bytes(gzip.decompress(source.read_binary())).get_fdata().squeeze()
        )
        paths.append(write_gifti(tmp_path / f"{side}.func.gii", runs[side], encoding="B64BIN"))

    for networks in (7, 17):
        expected = {}
        for side, run in runs.items():
            annot = f"{side}.Schaefer2018_200Parcels_{networks}Networks_order.annot"
            labels, _, names = nib.freesurfer.read_annot(test_data / "atlases" / annot)
            for label, name in enumerate(names[1:], 1):
                usable = (labels == label) & (np.ptp(run, axis=1) > 0)
                expected[name.decode()] = run[usable].mean(axis=0)

        parcellation = Parcellation.from_atlas(load_atlas(f"Schaefer200-{networks}"), "fsaverage5")
        means = read_parcel_means(paths, parcellation)
        assert means.values.shape == (652, 200)
        np.testing.assert_allclose(
            means.values, pd.DataFrame(expected)[list(parcellation.names)], atol=1e-9
        )
