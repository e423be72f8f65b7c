import json

import numpy as np
import pytest

from funfmc_neuro import load_atlas
from funfmc_neuro._app import commands
from funfmc_neuro._atlas import download as download_module


@pytest.fixture
def fit(tmp_path, monkeypatch):
    """Run `funfmc fit` on named series, and give its status and the downloads that it tried."""

    def run(name, *options):
        def download(*arguments):
            tried.append(arguments)
            raise download_module.UnavailableError("its server can't be reached")

        tried, names = [], list(load_atlas(name).parcels["name"])
        monkeypatch.setattr(download_module, "_download", download)
        rng = np.random.default_rng(0)
        series = rng.normal(size=(8, 30, 2))[..., np.arange(len(names)) % 2]
        np.savez(
            tmp_path / "s.npz", timeseries=series + rng.normal(size=series.shape), labels=names
        )
        arguments = ["fit", tmp_path / "s.npz", "-o", tmp_path / "out", "--n-clusters", "2"]
        return commands.run_tools([*map(str, arguments), "--nprocs", "1", *options]), tried

    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "spaces"),
    [
        ("Schaefer100-7+TianS2", {"MNI152NLin2009cAsym", "fsLR", "fsaverage5"}),
        ("Schaefer500-17", {"fsaverage5"}),
    ],
)
def test_series_get_their_maps_without_a_download(fit, tmp_path, name, spaces):
    assert fit(name) == (0, [])
    assert {path.name[4:] for path in tmp_path.glob("out/tpl-*")} == spaces
    record = json.loads(next(tmp_path.glob("out/group/*_loadings.json")).read_text())
    assert "TemplateFlow" not in " ".join(record["Warnings"])


def test_templateflow_is_asked_when_it_is_named(fit):
    status, tried = fit("Schaefer100-7", "--atlas-source", "templateflow")
    assert status != 0
    assert len(tried) == 1
