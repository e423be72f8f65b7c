"""Results replace others whole or not at all, and what they replace is kept."""

import errno
import os
import shutil
from pathlib import Path
from unittest.mock import Mock

import pytest

from funfmc_neuro._app.derivative import publish, publishing
from funfmc_neuro._app.options import Analysis
from funfmc_neuro._app.output_names import Names
from tests.app.commands import contents

NAMES = Names({"task": "film"})


def results(text, *people, table="loadings"):
    paths = [NAMES.report, NAMES.model, NAMES.table(table)]
    paths += [NAMES.of_subject(person, None).table("loadings") for person in people]
    return {path.as_posix(): text.encode() for path in paths}


OLD, NEW = results("old", "1", "2", table="omnibus"), results("new", "2", "3")


def put(folder, files):
    writers = {
        Path(name): lambda path, own=own: path.write_bytes(own) for name, own in files.items()
    }
    with publishing(Analysis(folder, ""), None):
        publish(folder, writers, NAMES.existing(folder))


def found(folder):
    files = contents(folder, "*task-film*")
    return {name: own for name, own in files.items() if not name.startswith(("superseded", "."))}


def on_renames(monkeypatch, action):
    replace = os.replace

    def spy(source, target):
        action(Path(source), Path(target))
        replace(source, target)

    monkeypatch.setattr(os, "replace", spy)


@pytest.mark.parametrize("has_links", [True, False])
def test_other_results_move_whole_and_the_same_ones_leave_no_copy(
    tmp_path, monkeypatch, caplog, has_links
):
    if not has_links:
        monkeypatch.setattr(os, "link", Mock(side_effect=PermissionError))
    put(tmp_path, OLD)
    put(tmp_path, OLD)
    assert not (tmp_path / "superseded").exists()
    (notes := tmp_path / "group/task-film_notes.tsv").write_text("mine")
    put(tmp_path, NEW)
    notes.unlink()
    assert found(tmp_path) == NEW and contents(tmp_path / "superseded/1") == OLD
    assert str(tmp_path / "superseded/1") in caplog.text and not (tmp_path / "sub-1").exists()
    put(tmp_path, results("newer", "2", "3"))
    assert contents(tmp_path / "superseded/2") == NEW


def test_a_kill_at_any_rename_leaves_whole_results_and_the_next_job_tidies(tmp_path, monkeypatch):
    out, moments = tmp_path / "out", []
    put(out, OLD)
    with monkeypatch.context() as patch:
        on_renames(
            patch, lambda *_: moments.append(shutil.copytree(out, tmp_path / str(len(moments))))
        )
        put(out, NEW)
    assert any(found(folder) not in (OLD, NEW) for folder in moments)
    for folder in moments:
        assert OLD in (found(folder), found(folder / "superseded/unfinished"))
        assert (folder / NAMES.report).exists() and (folder / NAMES.model).exists()
        with publishing(Analysis(folder, ""), None):
            assert found(folder) == OLD
        assert not (folder / "superseded").exists() and not (folder / "sub-3").exists()


@pytest.mark.parametrize("fault", [OSError(errno.ENOSPC, "No space"), KeyboardInterrupt()])
@pytest.mark.parametrize("name", NEW)
def test_a_failed_rename_puts_the_earlier_results_back(tmp_path, monkeypatch, name, fault):
    def fail(source, target):
        if target == tmp_path / name and source.read_text() == "new":
            raise fault

    put(tmp_path, OLD)
    before = contents(tmp_path)
    on_renames(monkeypatch, fail)
    with pytest.raises(type(fault)):
        put(tmp_path, NEW)
    assert contents(tmp_path) == before


def test_a_folder_on_another_disk_takes_its_files(tmp_path, monkeypatch):
    def refuse(source, target):
        if target.parent.name == "group" and source.parent != target.parent:
            raise OSError(errno.EXDEV, "Invalid cross-device link")

    put(tmp_path, OLD)
    on_renames(monkeypatch, refuse)
    put(tmp_path, NEW)
    assert found(tmp_path) == NEW and contents(tmp_path / "superseded/1") == OLD
