"""From cells to numbers: the header, the index column and the decimal mark."""

import re
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .errors import InputError, object_to
from .text_tables import Rows, as_number, is_missing, is_value, names_in, read_rows

_CLOCK_HEADINGS = re.compile(
    r"(?i)index|row|t|tr|time.*|vol(ume)?s?|frames?|scans?|seconds|sub-brick"
)
#: Text has a letter, or is a date or a time. A spreadsheet's error and infinity are values.
_WORD = re.compile(r"(?i)(?!#|[-+]?inf(inity)?$).*([^\W\d]|\d[-:/]\d)")
_FEW_COLUMNS = 16
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


class NumberTable(NamedTuple):
    """A table's values, NaN where missing, with the header and index column that it had."""

    values: np.ndarray
    header: list[str] | None
    row_labels: list[str] | None


def read_number_table(path: Path, max_rows: int | None = None) -> NumberTable:
    """Read a table of numbers, or its start, with or without a header and an index column."""
    rows = read_rows(path, max_rows)
    cells = _without_margins(rows)
    header = cells[0] if _starts_with_header(cells) else None
    start = 0 if header is None else 1
    body, lines = cells[start:], rows.lines[start:]
    if not body:
        raise InputError(f"{path} has a header and no numbers. Check that it was saved completely.")

    index = None
    if len(body[0]) > 1 and _has_index(body, header):
        index, body = [row[0] for row in body], [row[1:] for row in body]
        header = header and header[1:]
        # AFNI's 3dROIstats, for one, has more text before the numbers.
        while len(body[0]) > 1 and not any(is_value(row[0]) for row in body):
            body, header = [row[1:] for row in body], header and header[1:]
    values = _parse(body, lines, path)
    pairs = (re.fullmatch(r"(-?\d+,\d+,)+", ",".join(row) + ",") for row in body)
    if rows.separator == "," and header is None and all(pairs):
        raise InputError(
            f"{path} holds only whole numbers between commas, which may be decimal commas. "
            "Separate the columns with tabs or semicolons, or add a header."
        )
    # Empty cells are blank rows only if the file shows another way to write a missing row.
    if index is None and rows.empty_lines and not np.isnan(values).all(axis=1).any():
        raise InputError(
            f"{path}, line {rows.empty_lines[0]}, has only empty cells, so it is either a blank "
            "row or a censored volume. Delete it, or write n/a in each cell."
        )
    for i, name in enumerate(header or []):  # A rising column of times may stand anywhere.
        if header and _CLOCK_HEADINGS.fullmatch(name) and (values[1:, i] > values[:-1, i]).all():
            index = index or [row[i] for row in body]
            return NumberTable(np.delete(values, i, axis=1), header[:i] + header[i + 1 :], index)
    if header is None and not max_rows:
        _check_no_lost_header(rows, values.shape[1], path)
    return NumberTable(values, header, index)


def _without_margins(rows: Rows) -> list[list[str]]:
    """Drop the columns of words that end a table, and the empty ones that AFNI puts first."""
    cells, columns = rows.cells, list(zip(*rows.cells, strict=True))
    while cells[2:] and columns[1:] and _are_words(columns[-1][1:]):
        columns.pop()
    if rows.separator == "\t" and re.fullmatch(r"-?\d+\.\d{6}", cells[-1][-1]):
        start = next(i for i, cell in enumerate(cells[-1]) if cell and is_value(cell))
        columns[:start] = [own for own in columns[:start] if own[0].strip("#") or any(own[1:])]
    return cells if len(columns) == len(cells[0]) else list(map(list, zip(*columns, strict=True)))


def _are_words(column: Sequence[str]) -> bool:
    filled = [cell for cell in column if not is_missing(cell)]
    return bool(filled) and all(_WORD.match(cell) and not is_value(cell) for cell in filled)


def _check_no_lost_header(rows: Rows, n_columns: int, path: Path) -> None:
    """Object to a line above the numbers that lists names, though not one for each column."""
    counts = (len(names) for line in rows.preamble for names in names_in(line, n_columns))
    near = [n_names for n_names in counts if 0 < abs(n_names - n_columns) <= n_columns / 4]
    if near and n_columns > _FEW_COLUMNS:
        cause = f"{path.name} has {n_columns} columns under a line of {near[0]} names"
        object_to("assumed", f"{cause}, which is taken for a comment. Name each column there.")


def _starts_with_header(cells: list[list[str]]) -> bool:
    first = cells[0]
    has_row_names = len(cells) > 1 and not is_value(cells[1][0])
    names = first[1:] if has_row_names or not first[0] else first
    if has_row_names:  # more columns of text may follow, in a header or not
        n_leading = sum(1 for _ in takewhile(lambda cell: not is_value(cell), cells[1]))
        names = first[n_leading:] or names
    n_text = sum(not is_value(cell) for cell in names)
    if n_text:
        # One word among measurements is a damaged first row, which parsing will point at.
        return 2 * n_text >= len(names) or all(c.isdecimal() or not is_value(c) for c in names)
    if len(names) < 2 or len(cells) < 2 or not all(map(_is_whole, names)):
        return False
    # Distinct whole numbers number the columns, where the rows below are of another kind.
    numbers = list(map(as_number, names))
    if len(set(numbers)) < len(numbers):
        return False
    below = (cell for row in cells[1:20] for cell in row[1:])
    if any(re.search(r"[.,]\d*[1-9]|[eE]-", cell) and not _is_whole(cell) for cell in below):
        return len(names) > 3 or numbers == sorted(numbers)
    return numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def _is_whole(cell: str) -> bool:
    """Tell a count or a label, also as ``1.000e+00``, the way that NumPy saves it."""
    if re.fullmatch(r"\d\.\d+e\+0\d", cell):
        return as_number(cell).is_integer() and as_number(cell) < 1e5
    return re.fullmatch(r"\d+([.,]0+)?", cell) is not None


def _has_index(body: list[list[str]], header: list[str] | None) -> bool:
    """Tell whether the first column names, numbers or times the rows."""
    first, last = [row[0] for row in body], [row[-1] for row in body]
    if not any(map(is_value, first)):
        return True
    if header is not None and header[0].lower() in ("", "unnamed: 0"):
        return not any(map(is_missing, first))
    if header is not None and not is_value(header[0]) and _counts_up(header[1:]):
        return all(map(_is_whole, first))  # labels, in any order, beside a count of columns
    return _counts_up(first) and not _counts_up(last)


def _counts_up(column: list[str]) -> bool:
    """Tell evenly spaced times, or row numbers with some left out. No signal resembles either."""
    steps = np.diff([as_number(cell) for cell in column if is_value(cell)])
    if len(steps) < max(3, len(column) - 1) or not ((steps > 0) & (steps < np.inf)).all():
        return False
    is_numbered = len(steps) >= 10 and all(map(str.isdecimal, column))
    return is_numbered or bool(np.allclose(steps, steps[0], rtol=1e-3, atol=0))


def _parse(body: list[list[str]], lines: list[int], path: Path) -> np.ndarray:
    text = "\t".join(map("\t".join, body))
    if "," in text:
        _check_decimal_comma(body, lines, path)
    values = np.empty((len(body), len(body[0])))
    is_plain = text.isascii() and "_" not in text and "," not in text
    for i, row in enumerate(body):
        try:
            if not is_plain:  # Python would read 1_000 and the digits of other scripts.
                raise ValueError
            values[i] = list(map(float, row))
        except ValueError:
            values[i] = [_to_number(cell, path, lines[i]) for cell in row]
    return values


def _to_number(cell: str, path: Path, line: int) -> float:
    if cell.lower().lstrip("+-") in ("inf", "infinity"):
        return float(cell)
    if not is_value(cell):
        raise InputError(
            f"{path}, line {line}, has {cell[:40]!r} where a number should be. Keep one header "
            "row and plain numbers, with no thousands separator, and n/a for a missing value."
        )
    return as_number(cell)


def _check_decimal_comma(body: list[list[str]], lines: list[int], path: Path) -> None:
    """Refuse commas that may separate thousands."""
    marked = [(n, c) for n, row in zip(lines, body, strict=True) for c in row if "," in c]
    has_points = any("." in cell for row in body for cell in row)
    if has_points or all(_GROUPED.fullmatch(cell) for _, cell in marked):
        line, cell = marked[0]
        raise InputError(
            f"{path}, line {line}, has {cell[:40]!r}, whose comma may mark decimals or thousands. "
            "Save the numbers with decimal points and no thousands separator."
        )
