"""Where BIDS keeps the raw dataset of a derivative."""

import json

import pytest

from funfmc_neuro._cohort.datasets import raw_datasets


def describe(folder, **fields):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "dataset_description.json").write_text(json.dumps(fields))
    return folder


@pytest.mark.parametrize(
    ("derivative", "raw", "link"),
    [
        ("study/derivatives/fmriprep", "study", "/data"),
        ("study/derivatives/fmriprep", "study/rawbids", None),
        ("study/derivatives/fmriprep", "study/sourcedata/raw", None),
        ("study/derivatives/fmriprep", "study/sourcedata/ds000001", None),
        ("fmriprep", "fmriprep/sourcedata/raw", "https://example.org/raw"),
        ("fmriprep", "my bids", "../my bids"),
        ("fmriprep", "my bids", "file://{}/my%20bids"),
        ("xcpd", "bids", "../fmriprep"),
    ],
)
def test_the_raw_dataset_is_found(tmp_path, derivative, raw, link):
    describe(tmp_path / raw)
    describe(tmp_path / "fmriprep", DatasetType="derivative", DatasetLinks={"raw": "../bids"})
    links = {"source": link and link.format(tmp_path)}
    folder = describe(tmp_path / derivative, DatasetType="derivative", DatasetLinks=links)
    described = [own for own in raw_datasets(folder) if (own / "dataset_description.json").exists()]
    assert described == [tmp_path / raw]


def test_a_link_that_leads_back_ends(tmp_path):
    describe(tmp_path / "a", DatasetType="derivative", DatasetLinks={"self": ".", "b": "../b"})
    describe(tmp_path / "b", DatasetType="derivative", DatasetLinks={"a": "../a"})
    assert raw_datasets(tmp_path / "a") == []
