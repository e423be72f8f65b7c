"""Reading text tables as people and their spreadsheets save them."""

import csv
import gzip
import logging
import math
import os
import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice, pairwise
from pathlib import Path
from statistics import mode
from typing import NamedTuple

import pandas as pd
from charset_normalizer import from_bytes

from .errors import InputError, warn
from .files import restore_text
from .limits import MAX_SUBJECTS, check_memory
from .wording import some

# Each cell becomes a Python string, many times the size of its characters.
_MEMORY_PER_BYTE = 16

# Unrestricted, detection takes short Western tables for other code pages.
_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be", "cp1252"]
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")

_SEPARATORS = "\t;|, "
_MISSING = frozenset({"", "n/a", "na", "nan", "-nan", "+nan", "#n/a", "null", "<na>"})
_NUMBER = re.compile(r"[-+−]?(\d+[.,]?\d*|[.,]\d+)([eEdD][-+−]?\d+)?")
_PLAIN_SIGNS = str.maketrans(",−dD", ".-ee")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_MAX_TITLE_LINES = 10
_MAX_TITLE_WORDS = 12
_AFNI_COLUMNS = ["File", "Sub-brick"]
_MAX_LINES = 4 * MAX_SUBJECTS
_SAMPLE_LINES = 60
_MEMORY_PER_CELL = 200

logger = logging.getLogger(__name__)


# From a file's bytes to its text.


def read_text(path: Path) -> str:
    """Read plain or gzipped text in any usual encoding, with Unix line endings."""
    text = _decode(_read_bytes(path))
    if text is None or _CONTROL.search(text := text.lstrip("\ufeff").rstrip("\x1a")):
        raise InputError(f"{path} is not a text table. Save it as tab-separated UTF-8 text.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _read_bytes(path: Path) -> bytes:
    content = bytearray()
    try:
        with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as stream:
            while chunk := stream.read(1 << 20):
                content += chunk
                if len(content) > 1 << 22:
                    n_bytes = len(content) * _MEMORY_PER_BYTE
                    check_memory(n_bytes, f"Reading {path}", "Save it as npy.")
    except (OSError, EOFError, zlib.error) as error:
        hint = "Fetch it with `datalad get`." if path.is_symlink() else "Check the file."
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Could not read {path}: {cause}. {hint}") from error
    return bytes(content)


def _decode(content: bytes) -> str | None:
    # Valid UTF-8 is not left to detection, which takes a table with one ≥ or ² for cp1252.
    if b"\0" not in content:
        with suppress(UnicodeDecodeError):
            return content.decode("utf-8")
    match = from_bytes(content, cp_isolation=_ENCODINGS).best()
    return None if match is None else str(match)


# From text to a rectangle of cells: the separator, the title, and blank rows and columns.


class Rows(NamedTuple):
    """Rows of equal length, with the line on which each starts."""

    cells: list[list[str]]
    lines: list[int]
    separator: str
    #: Lines within the table that hold separators and nothing else.
    empty_lines: list[int]
    #: The title and comments above it.
    preamble: list[str]


def is_missing(cell: str) -> bool:
    """Tell an empty cell, and the usual ways to write one."""
    return cell.lower() in _MISSING


def is_value(cell: str) -> bool:
    """Tell a number, or a missing one, from text."""
    return is_missing(cell) or _NUMBER.fullmatch(cell) is not None


def as_number(cell: str, *, beside_points: bool = False) -> float:
    """Read a cell, giving NaN for text. `beside_points`, a comma would separate thousands."""
    if _NUMBER.fullmatch(cell) is None or (beside_points and "," in cell):
        return math.nan
    return float(cell.translate(_PLAIN_SIGNS))


def read_text_table(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read a table with a header row, keeping every cell as text."""
    header, *body = read_rows(Path(path)).cells
    if repeated := [name for name, count in Counter(header).items() if count > 1 and name]:
        raise InputError(f"{path} has several columns headed {repeated[0]!r}. Rename them.")
    table = pd.DataFrame(body, columns=header, dtype=str)
    return table.loc[:, ~table.columns.duplicated()]  # Spacer columns have no heading.


def read_rows(path: Path, max_rows: int | None = None) -> Rows:
    """Split a file into cells, without its title, comments, blank rows and blank margins.

    With `max_rows`, only its start is split, which gives at least that many rows.
    """
    text = read_text(path)
    if text.count("\n") > _MAX_LINES:
        raise InputError(f"{path} has over {_MAX_LINES:,} lines. Check that it is the right file.")
    if max_rows:
        text = _start_of(text, max_rows + _MAX_TITLE_LINES)
    if len(text) > 1 << 22:
        n_cells = sum(map(text.count, _SEPARATORS))
        check_memory(n_cells * _MEMORY_PER_CELL, f"Reading {path}", "Save it as npy.")
    lines = text.split("\n")
    if hint := re.fullmatch(r'"?sep=(.)"?', lines[0]):  # Excel's own way to name the separator.
        separator, lines[0] = hint[1], ""
    else:
        separator = _choose_separator(lines)
    try:
        numbered = _split(_escape_stray_quotes(lines, separator), separator)
    except csv.Error as error:
        raise InputError(f"Could not read {path}: {error}. Check its quotes.") from error

    filled = [(line, row) for line, row in numbered if any(row)]
    if not filled:
        raise InputError(f"{path} is empty. Check that it was saved completely.")
    first_line = filled[0][0]
    filled = _drop_title(_drop_comments(filled), path)
    filled = _with_header_above(filled, lines)
    has_title = filled[0][0] > first_line
    cells = _as_rectangle(filled, path)
    empty = [line for line, row in numbered if len(row) > 1 and not any(row)]
    # Above a header they can't be data. Above bare numbers they can, unless a title stands there.
    start = filled[0][0] if has_title or not all(map(is_value, cells[0])) else 0
    inside = [line for line in empty if start < line < filled[-1][0]]
    preamble = [line for line in lines[: filled[0][0] - 1] if line.strip()]
    return Rows(cells, [line for line, _ in filled], separator, inside, preamble)


_Numbered = list[tuple[int, list[str]]]


def _start_of(text: str, n_lines: int) -> str:
    """Keep the first lines, not counting comments and blank ones."""
    ends = (line.end() for line in re.finditer(r"(?m)^[^#\n].*", text))
    return text[: next(islice(ends, n_lines - 1, None), None)]


def _escape_stray_quotes(lines: list[str], separator: str) -> list[str]:
    """Keep as text a quote that would swallow the next rows, such as a ditto mark.

    A cell that does hold a line break leaves its line, or the next, short of separators.
    """
    if separator == " " or not any('"' in line for line in lines):
        return lines
    widths = {number: line.count(separator) for number, line in enumerate(lines) if line}
    usual, escaped = mode(widths.values()), list(lines)
    for (number, width), (_, after) in pairwise([*widths.items(), (0, usual)]):
        is_whole_row = 0 < width == usual <= after
        if is_whole_row and (separator == "\t" or lines[number].count('"') % 2):
            escaped[number] = separator.join(map(_escaped, lines[number].split(separator)))
    return escaped


def _escaped(cell: str) -> str:
    is_open = cell.lstrip().startswith('"') and cell.count('"') % 2
    is_cut_number = _NUMBER.fullmatch(cell.lstrip('" '))
    return '"{}"'.format(cell.replace('"', '""')) if is_open and not is_cut_number else cell


def _split(lines: list[str], separator: str) -> _Numbered:
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader(
        (line + "\n" for line in lines), delimiter=separator, skipinitialspace=True, strict=False
    )
    rows, start = [], 1
    for row in reader:
        if any("\n" in cell for cell in row[-1:]) and reader.line_num == len(lines):
            raise csv.Error(f"a quote on line {start} is never closed")
        cells = list(map(str.strip, row))
        rows.append((start, list(map(restore_text, cells)) if "'" in "".join(row) else cells))
        start = reader.line_num + 1
    return rows


def _choose_separator(lines: list[str]) -> str:
    """Take the first separator that splits most of the last lines, which are never a title."""
    content = [line for line in lines if line.strip() and not line.startswith("#")]
    content = content or [line for line in lines if line.strip()]
    sample = [re.sub(r'"[^"]*"', "x", line).strip(" ") for line in content[-_SAMPLE_LINES:]]
    # Under a title, a short table's lines can be the minority.
    sample = sample[min(len(sample) // 2, _MAX_TITLE_LINES) :]
    for separator in _SEPARATORS:
        if 2 * sum(separator in line for line in sample) > len(sample):
            if separator == "," and all(map(_has_spaced_decimal_commas, sample)):
                continue
            if separator == " " and not _is_spaced_table(sample):
                break
            return separator
    return "\t"


def _has_spaced_decimal_commas(line: str) -> bool:
    return " " in line and all(map(is_value, line.split()[1:])) and ", " not in line


def _is_spaced_table(sample: list[str]) -> bool:
    """Tell columns from one column of names with spaces in them."""
    rows = [line.split() for line in sample]
    same_width = len({len(row) for row in rows}) == 1 and len(rows) > 1
    has_numbers = all(any(map(is_value, row)) for row in rows)
    return has_numbers or same_width


def _drop_comments(rows: _Numbered) -> _Numbered:
    """Drop lines that start with #, but keep a header that NumPy or AFNI wrote as one."""
    is_marked = [row[0][:1] == "#" and not _SPREADSHEET_ERROR.fullmatch(row[0]) for _, row in rows]
    if all(is_marked):
        return rows
    start = is_marked.index(False)
    width = len(rows[-1 - is_marked[::-1].index(False)][1])
    # Within the table, a marked line of full width is a row.
    kept = [
        (line, row)
        for (line, row), marked in zip(rows[start:], is_marked[start:], strict=True)
        if not marked or (len(row) == width > 1 and not re.match(r"#+( |$)", row[0]))
    ]
    if start and all(map(is_value, kept[0][1])):
        line, (first, *others) = rows[start - 1]
        header = [first.lstrip("# "), *others] if first.lstrip("# ") else others
        is_listed = any(name.endswith((",", ";")) for name in header)  # with another separator
        if len(header) == width and (others or width == 1) and not is_listed:
            kept.insert(0, (line, header))
    return kept


def names_in(line: str, n_columns: int) -> list[list[str]]:
    """Split a title or a comment in each way that may give the names of columns."""
    line = re.sub(r"(?i)^[#%\s]*((column|label|name|parcel|region|roi)s?\s*[:=])?", "", line)
    if listed := re.fullmatch(r"\s*[\[(](.*)[\])]\s*", line):  # a list, as Python prints it
        line = listed[1].replace("'", '"')
    # A few words or phrases are more likely to be prose.
    separators = _SEPARATORS if n_columns > _MAX_TITLE_WORDS or "_" in line else _SEPARATORS[:-1]
    splits = []
    for separator in filter(line.__contains__, separators):
        with suppress(csv.Error):
            splits.append([cell for cell in _split([line], separator)[0][1] if cell.strip("#")])
    is_short = n_columns <= _MAX_TITLE_WORDS
    return [
        cells
        for cells in splits
        if len(set(cells)) == len(cells) and not (is_short and " " in "".join(cells))
    ]


def _with_header_above(rows: _Numbered, lines: list[str]) -> _Numbered:
    """Find the header of bare numbers among the lines above, where it has another separator."""
    start, first = rows[0]
    margin = [""] * (not any(row[0] for _, row in rows))  # AFNI indents its numbers
    width = len(first) - (not first[-1]) - len(margin)
    if width > 1 and all(map(is_value, first)):
        for number in range(start - 1, max(0, start - 1 - _MAX_TITLE_LINES), -1):
            for names in names_in(lines[number - 1], width):
                if len(names) - 2 * (names[:2] == _AFNI_COLUMNS) == width > 2:
                    return [(number, margin + names[-width:]), *rows]
    return rows


def _drop_title(rows: _Numbered, path: Path) -> _Numbered:
    """Drop the first lines where they are prose, and too short to be the header."""
    width = Counter(len(row) for _, row in rows[::-1]).most_common(1)[0][0]
    n_used = max(sum(map(bool, row)) for _, row in rows[-_SAMPLE_LINES:])
    start = 0
    for _, row in rows[: min(_MAX_TITLE_LINES, len(rows) - 1)]:
        n_filled = sum(map(bool, row))
        is_short = n_filled < n_used - 1 or (n_filled == 1 and n_used == 2 and bool(row[0]))
        next_is_text = not all(map(is_value, rows[start + 1][1][1:]))
        # A line as long as a header with names missing is left to be refused, unless one follows.
        is_prose = next_is_text or 2 * n_filled <= width or n_filled == 1
        if all(map(is_value, row)) or not (is_short and is_prose):
            break
        start += 1
    if start:
        logger.debug("%s: skipped the title above line %d", path.name, rows[start][0])
    return rows[start:]


def _as_rectangle(rows: _Numbered, path: Path) -> list[list[str]]:
    cells = [row for _, row in rows]
    width = Counter(map(len, cells[::-1])).most_common(1)[0][0]
    lacks_one = len(cells[0]) == width - 1 and any(row[-1] for row in cells[1:])
    if lacks_one and _has_row_names(cells[1:]):  # R leaves the corner cell out.
        cells[0] = ["", *cells[0]]
    used = max(len(row) - next(i for i, cell in enumerate(row[::-1]) if cell) for row in cells)
    for (line, _), row in zip(rows, cells, strict=True):
        if len(row) < min(used, width) or any(row[width:]):
            remedy = "Give every line the same columns, with n/a for a missing value."
            if row is cells[0]:
                remedy = "If it is a title, delete it. If it is the header, name every column."
            raise InputError(
                f"{path}, line {line}, has {len(row)} cells where most lines have {width}. {remedy}"
            )
    # Blank columns at the sides are margins, unless a header could not tell them from data.
    if all(map(is_value, cells[0])):
        return [row[: max(used, width - 1)] + [""] * (width - 1 - len(row)) for row in cells]
    first = min(next(i for i, cell in enumerate(row) if cell) for row in cells)
    return [row[first:used] for row in cells]


def _has_row_names(body: list[list[str]]) -> bool:
    names = [row[0] for row in body]
    return len(set(names)) == len(names) and all(n.isdecimal() or not is_value(n) for n in names)


# Labels that a person would take for the same, and a program would not.


def lookalikes(labels: Iterable[str], ignored: str = "") -> list[list[str]]:
    """Group the labels that differ only in case, spacing, a period, or Unicode or numeric form.

    They may also differ in whatever matches the regular expression `ignored`.
    """
    spellings: dict[str | float, list[str]] = {}
    for label in dict.fromkeys(labels):
        spellings.setdefault(_meaning(re.sub(ignored, "", label)), []).append(label)
    return [own for own in spellings.values() if len(own) > 1]


def describe_lookalikes(labels: Iterable[str], where: str) -> str:
    """Name the `lookalikes` in a message, which is empty if there are none."""
    alike = sorted(" and ".join(map(ascii, own)) for own in lookalikes(labels))
    if not alike:
        return ""
    return (
        f"{where} has labels that look alike and count as different: {some(alike)}. "
        "If they mean the same, spell them the same."
    )


def warn_of_lookalikes(labels: Iterable[str], where: str) -> None:
    """Warn of what `describe_lookalikes` finds."""
    if message := describe_lookalikes(labels, where):
        warn(message)


def _meaning(label: str) -> str | float:
    folded = " ".join(unicodedata.normalize("NFKC", label).casefold().rstrip(".").split())
    number = as_number(folded)
    # A long ID would lose digits, and one like 1d2 is a number only in Fortran.
    is_code = math.isnan(number) or abs(number) >= 1e15 or "d" in folded
    return folded if is_code else number
