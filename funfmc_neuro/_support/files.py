"""Reading JSON, and writing files whole or not at all, with users' text kept as text."""

import csv
import hashlib
import io
import json
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import takewhile
from os.path import isdir
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_TEMPORARY = ".tmp-"
_ROOT = re.compile(r"(?<![\w.~:/\\])(/|[A-Za-z]:\\)")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a hidden name to write to, with the same extension, and rename it on success.

    Whatever killed jobs left of the same file is then removed.
    """
    path = Path(path)
    family = f"{_TEMPORARY}{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:12]}-"
    temporary = path.with_name(f"{family}{uuid.uuid4().hex[:12]}{''.join(path.suffixes[-2:])}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        try:
            temporary.replace(path)
        except FileNotFoundError:
            # A job that wrote the same file at the same moment took ours for a leftover.
            if not path.exists():
                raise
        for leftover in path.parent.iterdir():  # A glob would compile a pattern for each file.
            if leftover.name.startswith(family):
                _discard(leftover)
    except OSError as error:
        raise InputError(
            f"Could not write {path}: {error.strerror or error}. "
            "Check the folder's free space and permissions, then run again."
        ) from error
    finally:
        _discard(temporary)


def _discard(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 text with Unix line endings."""
    with atomic_path(path) as temporary:
        # A file's name may hold bytes that are no text in any encoding.
        temporary.write_text(text, encoding="utf-8", errors="backslashreplace", newline="\n")


def write_json(path: str | os.PathLike[str], content: Any) -> None:
    """Write indented JSON."""
    write_text(path, format_json(content))


def format_json(content: Any) -> str:
    """Give indented JSON."""
    return json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n"


def write_tsv(path: str | os.PathLike[str], table: "pd.DataFrame") -> None:
    """Write a BIDS table."""
    write_text(path, format_tsv(table))


def format_tsv(table: "pd.DataFrame") -> str:
    """Give a BIDS table's text, in which no cell is a spreadsheet formula."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerow(map(protect_text, table))
    writer.writerows(zip(*(_cells(column) for _, column in table.items()), strict=True))
    return text.getvalue()


def _cells(column: "pd.Series") -> list[Any]:
    """Format each distinct value once, which is several times faster than `to_csv`."""
    codes, values = column.factorize()
    texts = [
        f"{own:.9g}" if isinstance(own, float) else protect_text(own) for own in values.tolist()
    ]
    texts.append("n/a")  # whose code is -1
    return [texts[code] for code in codes.tolist()]


def protect_text(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if isinstance(cell, str) and cell.lstrip("'").startswith(_FORMULA_STARTS):
        return "'" + cell
    return cell


def restore_text(cell: str) -> str:
    """Undo `protect_text`."""
    return cell[1:] if cell.startswith("'") and protect_text(cell) != cell else cell


def without_folders(text: str) -> str:
    """Cut each absolute path down to its last name, since the folders above may name the user."""
    for start in reversed([root.start() for root in _ROOT.finditer(text)]):
        # A folder's name may hold spaces, so the disk says where a path ends.
        folders = re.finditer(r"[^/\\]+[/\\]+", text[start:])
        paths = (text[start : start + folder.end()] for folder in folders)
        text = text[:start] + text[start + max(map(len, takewhile(isdir, paths)), default=0) :]
    return text


def read_json(path: Path) -> dict[str, Any]:
    """Read a JSON object in UTF-8, UTF-16 or UTF-32, naming the file in any failure."""
    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"Could not read {path}: {error.strerror}. Check that file.") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON ({error}). Mend or restore it.") from error
    if not isinstance(content, dict):
        raise InputError(f"{path} does not hold a JSON object, {{...}}. Mend or restore it.")
    return content
