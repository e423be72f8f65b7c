import numpy as np
import pytest

from funfmc_neuro import load_atlas


@pytest.fixture
def series():
    """Three subjects on Schaefer100-17."""
    return np.random.default_rng(0).normal(size=(3, 12, 100)).round(5)


@pytest.fixture(scope="session")
def names():
    return list(load_atlas("Schaefer100-17").parcels["name"])


@pytest.fixture(scope="session")
def as_seven():
    """Give a scale's 7-network names and their 17-network columns, judged by shared vertices."""

    def order(scale):
        seven, seventeen = (load_atlas(f"Schaefer{scale}-{n}") for n in (7, 17))
        vertices = [np.concatenate(a.surface_labels("fsaverage5")) for a in (seven, seventeen)]
        pairs = dict(zip(*vertices, strict=True))
        return list(seven.parcels["name"]), [pairs[i + 1] - 1 for i in range(scale)]

    return order
