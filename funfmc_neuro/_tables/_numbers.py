"""From cells to numbers: the header, the index column and the decimal mark."""

import logging
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._errors import InputError
from ._rows import Rows, is_missing, is_value, read_rows

_INDEX_HEADINGS = re.compile(
    r"|unnamed: 0|index|row|time|times|t|tr|timepoint|time_?point|volume|vol|frame|scan|seconds"
    r"|time ?[(\[_]?(s|sec)[)\]]?",
    re.IGNORECASE,
)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")

logger = logging.getLogger(__name__)


class NumberTable(NamedTuple):
    """A table's values, NaN where missing, with the header and index column that it had."""

    values: np.ndarray
    header: list[str] | None
    index: list[str] | None


def read_number_table(path: Path) -> NumberTable:
    """Read a table of numbers, with or without a header and an index column."""
    rows = read_rows(path)
    header = rows.cells[0] if _starts_with_header(rows.cells, path) else None
    start = 0 if header is None else 1
    body, lines = rows.cells[start:], rows.lines[start:]
    if not body:
        raise InputError(f"{path} has a header and no numbers. Check that it was saved completely.")

    index = None
    if len(body[0]) > 1 and _is_index([row[0] for row in body], header):
        logger.debug("%s: the first column is an index", path.name)
        index, body = [row[0] for row in body], [row[1:] for row in body]
        header = header and header[1:]
    values = _parse(body, lines, path)
    if header is not None and all(_INDEX_HEADINGS.fullmatch(name) for name in header[:1]):
        index, header, values = index or [row[0] for row in body], header[1:], values[:, 1:]
    _check_comma_is_separator(rows, body, header, path)
    return NumberTable(_with_empty_rows(values, lines, rows, index), header, index)


def _starts_with_header(cells: list[list[str]], path: Path) -> bool:
    first = cells[0]
    has_row_names = len(cells) > 1 and not is_value(cells[1][0])
    names = first[1:] if has_row_names or not first[0] else first
    n_text = sum(not is_value(cell) for cell in names)
    if n_text:
        # One word among measurements is a damaged first row, which parsing will point at.
        return 2 * n_text >= len(names) or all(c.isdecimal() or not is_value(c) for c in names)
    if len(names) < 2 or len(cells) < 2 or not all(re.fullmatch(r"\d+([.,]0)?", c) for c in names):
        return False
    # Distinct whole numbers number the columns, where the rows below are of another kind.
    numbers = [float(cell.replace(",", ".")) for cell in names]
    if len(set(numbers)) < len(numbers):
        return False
    if any(re.search(r"[.,]\d*[1-9]|[eE]-", cell) for row in cells[1:20] for cell in row[1:]):
        return len(names) > 3 or numbers == sorted(numbers)
    return numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def _is_index(column: list[str], header: list[str] | None) -> bool:
    if all(not is_value(cell) for cell in column):
        return True
    if header is not None:
        return bool(_INDEX_HEADINGS.fullmatch(header[0])) or _counts_up(column)
    return _counts_up(column)


def _counts_up(column: list[str]) -> bool:
    """Tell row numbers or evenly spaced times, which no measured signal resembles."""
    try:
        steps = np.diff([float(cell.replace(",", ".")) for cell in column])
    except ValueError:
        return False
    if len(steps) < 2 or not np.isfinite(steps).all() or steps[0] <= 0:
        return False
    start = float(column[0].replace(",", "."))
    return bool(np.allclose(steps, steps[0], rtol=1e-3, atol=0) and 0 <= start <= max(steps[0], 1))


def _parse(body: list[list[str]], lines: list[int], path: Path) -> np.ndarray:
    text = "\t".join(map("\t".join, body))
    if "," in text:
        _check_decimal_comma(body, lines, path, has_points="." in text)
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
    if is_missing(cell):
        return np.nan
    if not is_value(cell) and cell.lower().lstrip("+-") not in ("inf", "infinity"):
        raise InputError(
            f"{path}, line {line}, has {cell[:40]!r} where a number should be. Keep one header "
            "row and plain numbers, with no thousands separator, and n/a for a missing value."
        )
    return float(cell.translate(str.maketrans(",−dD", ".-ee")))


def _check_decimal_comma(
    body: list[list[str]], lines: list[int], path: Path, has_points: bool
) -> None:
    """Refuse commas that may separate thousands."""
    marked = [(n, c) for n, row in zip(lines, body, strict=True) for c in row if "," in c]
    if has_points or all(_GROUPED.fullmatch(cell) for _, cell in marked):
        line, cell = marked[0]
        raise InputError(
            f"{path}, line {line}, has {cell[:40]!r}, whose comma may mark decimals or thousands. "
            "Save the numbers with decimal points and no thousands separator."
        )


def _check_comma_is_separator(
    rows: Rows, body: list[list[str]], header: list[str] | None, path: Path
) -> None:
    """Refuse ``1,25,-3,5``, where commas may be both decimal marks and separators."""
    if rows.separator != "," or header is not None or len(body[0]) % 2:
        return
    pairs = (",".join(row) for row in body)
    if all(re.fullmatch(r"(-?\d+,\d+,)+", line + ",") for line in pairs):
        raise InputError(
            f"{path} holds only whole numbers between commas, which may be decimal commas. "
            "Separate the columns with tabs or semicolons, or add a header."
        )


def _with_empty_rows(
    values: np.ndarray, lines: list[int], rows: Rows, index: list[str] | None
) -> np.ndarray:
    """Keep rows of empty cells as NaN, which is how pandas writes a censored volume."""
    if not rows.empty_lines or index is not None:
        return values
    return np.insert(values, np.searchsorted(lines, rows.empty_lines), np.nan, axis=0)
