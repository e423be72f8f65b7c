import re

import numpy as np
import pandas as pd
import pytest

from funfmc_neuro._app import reproduce as reproduce_module
from funfmc_neuro._app.replicates import CELLS, Cell, measure
from funfmc_neuro._app.reproduce import REPORTED, clustering_table, reproduce
from funfmc_neuro.simulation import Simulation


def test_the_cells_are_those_of_the_papers_tables():
    assert {(c.table, c.n_parcels, c.n_subjects) for c in CELLS} == {key[:3] for key in REPORTED}
    assert len(CELLS) == 12


def test_a_fit_without_clusters_counts_against_its_method():
    noise = np.random.default_rng(0).standard_normal((40, 20, 20))
    sample = Simulation(noise, np.repeat(np.eye(2), 10, axis=0))
    assert measure("stable", sample, 0) == pytest.approx([1, 0, 100 / 190, False, True])


def test_a_score_differs_beyond_two_standard_errors_of_the_difference():
    # The paper has 0.9028 (0.0251), 0.9155 (0.0147) and 0.9126 (0.0125). Our errors are 0.02.
    means = np.array([0.96, 0.96, 0.96])
    replicates = np.array([[[*(means - 0.02), 1, 0]] * 2, [[*(means + 0.02), 0, 1]] * 2])
    published, stable = clustering_table([Cell(3, 60, 50)], [replicates]).itertuples()
    assert (published.rand_index, published.rand_index_se) == pytest.approx((0.96, 0.02))
    assert (published.k_right, published.n_failed) == (0.5, 1)
    assert not published.specificity_differs
    assert not published.sensitivity_differs
    assert published.rand_index_differs
    assert np.isnan(stable.rand_index_paper)
    assert not stable.rand_index_differs


@pytest.mark.slow
def test_a_small_study_writes_its_tables_and_figures(tmp_path, monkeypatch, caplog):
    caplog.set_level("INFO", logger="funfmc_neuro")
    monkeypatch.setattr(Cell, "batch_size", 2)
    monkeypatch.setattr(reproduce_module, "CELLS", [Cell(2, 50, 50), Cell(3, 60, 100)])
    monkeypatch.setattr(reproduce_module, "SCALAR_SCENARIOS", ["III"])
    monkeypatch.setattr(reproduce_module, "SAMPLE_SIZES", [200])
    page = reproduce(tmp_path, quick=True, n_jobs=1)

    assert [each for each in caplog.messages if "found K" in each or "BIC" in each] == []
    figures = re.findall(r"!\[\]\((.+)\)", page.read_text())
    assert [(tmp_path / figure).is_file() for figure in figures] == [True] * 3
    assert 0.9 < pd.read_table(tmp_path / "coverage.tsv")["coverage_plug_in"].item() < 0.97
    table = pd.read_table(tmp_path / "clustering.tsv")
    assert list(table["table"]) == [2] * 5 + [3] * 2
    assert (table["rand_index"] > 0.85).all()
    assert "| 0.9478 (0.0206) |" in page.read_text()
