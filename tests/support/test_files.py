import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from funfmc_neuro import InputError
from funfmc_neuro._support.files import (
    atomic_path,
    protect_text,
    restore_text,
    without_folders,
    write_text,
    write_tsv,
)


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "table.tsv"
    write_text(path, "old")
    with pytest.raises(InputError, match=r"table\.tsv: No space"), atomic_path(path) as temporary:
        write_text(temporary, "ne")
        raise OSError(28, "No space left on device")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_an_overtaken_writer_leaves_nothing_and_does_not_fail(tmp_path):
    with atomic_path(tmp_path / "other.tsv") as other, atomic_path(tmp_path / "a.tsv") as slow:
        other.write_text("other")
        slow.write_text("slow")
        write_text(tmp_path / "a.tsv", "quick")
        assert not slow.exists()
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {
        "a.tsv": "quick",
        "other.tsv": "other",
    }


def test_tables_hold_no_formula_and_keep_negative_numbers(tmp_path):
    write_tsv(tmp_path / "a.tsv", pd.DataFrame({"=name": ["=1+1", None], "value": [-1.5, None]}))
    assert (tmp_path / "a.tsv").read_text() == "'=name\tvalue\n'=1+1\t-1.5\nn/a\tn/a\n"


def test_absolute_paths_keep_only_their_last_name(tmp_path):
    (home := tmp_path / "A Name").mkdir()
    others = "1/2 and https://example.org/tmp/a, or n/a / out/tmp/b"
    text = f"--file={home}/a.tsv '{home}/new/b c.tsv' {others}"
    assert without_folders(text) == f"--file=a.tsv 'new/b c.tsv' {others}"


@given(st.text("'=+-@a \t"))
def test_protection_can_be_undone(text):
    assert restore_text(protect_text(text)) == text
