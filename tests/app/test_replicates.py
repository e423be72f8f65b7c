import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from funfmc_neuro import InputError
from funfmc_neuro._app import replicates as replicates_module
from funfmc_neuro._app.replicates import ScalarExperiment, run_replicates


@dataclass(frozen=True)
class Uniform:
    name: str
    batch_size = 3

    def replicate(self, rng):
        return rng.random(2)


def run(folder, n_batches=2, seed=0, n_jobs=1):
    experiments = [Uniform("a"), Uniform("b")]
    return np.array(
        run_replicates(experiments, n_batches, folder, seed=seed, n_jobs=n_jobs, progress="")
    )


@pytest.fixture
def computed(monkeypatch):
    """The file names of the batches that get computed."""
    names, compute = [], replicates_module._compute
    monkeypatch.setattr(
        replicates_module, "_compute", lambda b: names.append(b.file_name) or compute(b)
    )
    return names


def test_every_replicate_has_its_own_random_numbers(tmp_path):
    values = np.array([run(tmp_path, seed=0), run(tmp_path, seed=1)])
    assert values.shape == (2, 2, 6, 2)
    assert len(np.unique(values)) == values.size


@pytest.mark.slow
def test_results_do_not_depend_on_the_number_of_workers(tmp_path):
    np.testing.assert_array_equal(run(tmp_path / "one"), run(tmp_path / "two", n_jobs=2))


def test_a_longer_run_goes_on_from_a_shorter_one(tmp_path, computed):
    expected = run(tmp_path / "whole")
    run(tmp_path / "parts", n_batches=1)
    computed.clear()
    np.testing.assert_array_equal(run(tmp_path / "parts"), expected)
    assert computed == ["a_seed-0_batch-1.npz", "b_seed-0_batch-1.npz"]


def test_an_interrupted_run_keeps_what_it_finished(tmp_path, monkeypatch):
    def stop_at_b(self, rng):
        if self.name == "b":
            raise KeyboardInterrupt
        return rng.random(2)

    monkeypatch.setattr(Uniform, "replicate", stop_at_b)
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["a_seed-0_batch-0.npz"]


@pytest.mark.parametrize("kept_bytes", [0, 3, 300])
def test_a_damaged_batch_is_computed_again(tmp_path, computed, kept_bytes):
    expected = run(tmp_path)
    path = tmp_path / "b_seed-0_batch-0.npz"
    path.write_bytes(path.read_bytes()[:kept_bytes])
    computed.clear()
    np.testing.assert_array_equal(run(tmp_path), expected)
    assert computed == [path.name]


def test_a_batch_stored_in_format_1_is_read_back(tmp_path, computed):
    """Release 0.1.0 wrote it, with the batch size cut to three."""
    folder = shutil.copytree(
        Path(__file__).with_name("stored_replicates") / "v1", tmp_path / "replicates"
    )
    experiment = ScalarExperiment("III", n_subjects=100, seed=0)
    (replicates,) = run_replicates([experiment], 1, folder, seed=0, n_jobs=1, progress="")
    assert computed == []
    assert replicates.shape == (3, 2, 250)
    np.testing.assert_allclose(replicates[:, 0, 0], [-0.9115421, -1.5513662, -1.7847725], rtol=1e-6)


def test_in_format_1_only_the_stable_method_is_scored_again(tmp_path, monkeypatch):
    folder = shutil.copytree(
        Path(__file__).with_name("stored_replicates") / "v1", tmp_path / "replicates"
    )
    cell = replicates_module.Cell(3, 60, 50)
    with np.load(folder / f"{cell.name}_seed-0_batch-0.npz") as stored:
        published = stored["replicates"][0, 0]
    scored = []
    monkeypatch.setattr(
        replicates_module, "measure", lambda name, *_: scored.append(name) or [7] * 5
    )
    for _ in range(2):
        (replicates,) = run_replicates([cell], 1, folder, seed=0, n_jobs=1, progress="")
        np.testing.assert_array_equal(replicates, [[published, [7] * 5]])
    assert scored == ["stable"]


def test_batches_stored_in_format_2_are_read_back(tmp_path, computed):
    """Release 0.2.0 wrote them, with the batch sizes cut to one and three."""
    stored = Path(__file__).with_name("stored_replicates") / "v2"
    folder = shutil.copytree(stored, tmp_path / "replicates")
    experiments = [replicates_module.Cell(3, 60, 50), ScalarExperiment("III", 100, seed=0)]
    scores, errors = run_replicates(experiments, 1, folder, seed=0, n_jobs=1, progress="")
    assert computed == []
    assert scores.shape == (1, 2, 5) and errors.shape == (3, 2, 250)
    np.testing.assert_allclose(errors[:, 0, 0], [-0.9115421, -1.5513662, -1.7847725], rtol=1e-5)


def test_a_newer_format_is_refused_by_name(tmp_path):
    np.savez(tmp_path / "a_seed-0_batch-0.npz", format_version=3)
    with pytest.raises(InputError, match=r"a_seed-0_batch-0\.npz has format version 3"):
        run(tmp_path)
