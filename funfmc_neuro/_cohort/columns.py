"""One column of a table of people: its type, its description, and what in it is no measurement.

Reading a column never objects to it. Only the rows that an analysis uses are judged, by `describe`.
"""

import logging
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from difflib import SequenceMatcher
from itertools import chain, permutations
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from .._support.errors import InputError, object_to
from .._support.text_tables import as_number, is_missing, lookalikes
from .._support.wording import count, distinct, natural_key, some

logger = logging.getLogger(__name__)

#: How an analysis takes a column: as it is, in C(), as a slope, on a scale that draws far values
#: in, or to tell whether it equals something.
Use = Literal["plain", "factor", "number", "rescaled", "matched"]
_Suspects = Iterator[tuple[Sequence[Any], str]]  # some values, and what is wrong with them

#: What the package measures, in words.
MEASURES = {
    "mean_fd": "head motion",
    "n_censored": "censored volumes",
    "n_volumes": "scan length",
    "noise_share": "share of noise",
    "t_r": "repetition time",
}

_CONFLICT = " ≠ "  # joins what a person's rows say, where they disagree
_PLAIN_SIGNS = str.maketrans("．－", ".-")
_NO_NUMBER = re.compile(r"\d{16,}|.*[dD].*")  # Too long for a float, or an exponent in Fortran.
_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_WITH_UNIT = re.compile(r"[<>~≤≥]?\s*-?\d[\d.,]*\s*([^\W\d]+\.?|[%€°])|[$£€]\s*\d[\d.,]*")
_NUMBERS = re.compile(r"[\[(]?-?\d[\d.]*([,;' ]\s*-?\d[\d.]*)+[\])]?")
_NO_ANSWER = re.compile(
    r"[-–—−?._*/\" ]+|n[./\\ ]?[ad]\.?|unk(nown)?|missing( (data|value))?|tb[cd]|refused|declined|"
    r"(not|un)[ _]?(available|applicable|known|recorded|reported|collected|specified|disclosed)|"
    r"not[ _](assessed|done|given|measured|provided|stated|tested)|pending|no data|"
    r"do(n't| not) know|prefer not to (say|answer)|#[a-z/0]+[!?]|-9+|9{3,}",
    re.IGNORECASE,
)
# A cell that ends in "?" is in doubt. A sidecar's level that does is a questionnaire's item.
_PLACEHOLDER = re.compile(rf"{_NO_ANSWER.pattern}|.+\?", re.IGNORECASE)
_MISSING_CODE = re.compile(r"-[1-9]|-?(9+[6-9]|[7-9]|77|88|([5-8])\2\2+)")
_COMMON_VALUES = (7, 8, 9, 77, 88, 96, 97, 98)  # Codes that are also scores, if they occur once.
_NO_FAMILY = re.compile(
    rf"{_MISSING_CODE.pattern}|{_PLACEHOLDER.pattern}|0|none|no|x|single(ton)?|unrelated",
    re.IGNORECASE,
)
_CODED = re.compile(
    r"(.*_)?(site|cent(er|re)|hospital|clinic|lab|institution|location|country|scanner|vendor|"
    r"manufacturer|coil|protocol|batch|study|dataset|cohort|group|arm|condition|dx|"
    r"diagnosis|sex|gender|race|ethnicity)_?(id|code|no|nr|num|number|model|serial|type)?"
)
_AMOUNT = re.compile(r"age|years|months|days|time|n|at|since|to|from|in|of|per")
_BIDS_LEVELS = {"sex": ("female", "male", "other"), "handedness": ("left", "right", "ambidextrous")}
_ANSWERS = {"yes", "no", "true", "false", "female", "male", "left", "right"}
# What may lie between a word and its number, as in "site_01" and not in "1_11".
_MARKS_IN_WORDS = r"(?<=[^\W\d_])([\s_.-]*0+(?=\d)|[\s_.-]+(?=[^\W_]))"
_CONSONANTS = re.compile("[b-df-hj-np-tv-xz]+")
_TWO_SPELLINGS = "labels that look like two spellings of one. Spell them the same."
_MOST_LEVELS_SHOWN = 12


def folded(name: Hashable) -> str:
    """Spell a heading so that ``Family ID``, ``familyId`` and ``family_id`` are one."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|[ .-]+", "_", str(name)).lower()


def as_label(value: object) -> str:
    """Write a code as it was typed, though a gap in its column has made it a float."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def in_full(name: str, level: str) -> str:
    """Spell a level for a reader, with the ``F`` of BIDS' ``sex`` as "female"."""
    words = {own[0]: own for own in _BIDS_LEVELS.get(name.lower(), ())}
    return words.get(level.lower(), level.replace("_", " "))


def is_numeric(values: Iterable[Any]) -> bool:
    """Tell whether all `values` are numbers, whatever their dtype."""
    return all(isinstance(value, Real) and not isinstance(value, bool) for value in values)


def is_factor(column: pd.Series) -> bool:
    """Tell levels from amounts. Whole numbers are codes under a heading such as ``site``."""
    values = column.dropna()
    if isinstance(column.dtype, pd.CategoricalDtype) or not is_numeric(values):
        return True
    name = folded(column.name)
    names_codes = _CODED.fullmatch(name) and not any(map(_AMOUNT.fullmatch, name.split("_")))
    return bool(names_codes) and all(value % 1 == 0 for value in values)


def categories(column: pd.Series) -> "pd.Categorical[Any]":
    """Give a column with no gaps as labels, in its own order or else sorted."""
    labels = [as_label(value) for value in column]
    if isinstance(column.dtype, pd.CategoricalDtype):
        used = column.cat.remove_unused_categories().cat.categories
        return pd.Categorical(labels, list(map(as_label, used)))
    order: Callable[[str], Any] = float if is_numeric(column) else natural_key
    return pd.Categorical(labels, sorted(sorted(set(labels)), key=order))


# From cells of text to values.


def one_cell(cells: Iterable[str]) -> str:
    """Join what several rows say of one person. A conflict matters only if the column is used."""
    said = {cell if math.isnan(n := _number(cell)) else n: cell for cell in cells}
    return _CONFLICT.join(cell for cell in said.values() if not is_missing(cell))


def is_conflict(cell: object) -> bool:
    """Tell a cell in which `one_cell` found that the rows disagree."""
    return isinstance(cell, str) and _CONFLICT in cell


def typed(name: str, cells: Sequence[str], sidecar: object = None) -> Any:
    """Give the values of a column, of which a BIDS `sidecar` may list the ``Levels``.

    A few words among numbers leave the others as numbers, for an analysis without those rows.
    """
    sidecar = sidecar if isinstance(sidecar, dict) else {}
    levels = sidecar["Levels"] if isinstance(sidecar.get("Levels"), dict) else {}
    present = {cell for cell in set(cells) if not is_missing(cell)}
    if declared := present & {code for code, own in levels.items() if _means_missing(own)}:
        logger.info("%r: %s is missing, as its sidecar says.", name, distinct(declared))
    labels = {cell: unicodedata.normalize("NFC", cell) for cell in present - declared}
    labels |= _bids_spellings(name, labels)
    numbers = _numbers_among(set(labels.values()))
    if 2 * len(numbers) <= len(labels) and labels:
        numbers = {}
    meanings = {cell: numbers.get(label, label) for cell, label in labels.items()}
    values = [meanings.get(cell, np.nan) for cell in cells]
    if len(numbers) < len(set(labels.values())):
        return values
    array = np.array(values)
    if all(value % 1 == 0 and abs(value) < 2**53 for value in array.tolist()):
        array = array.astype(int)
    n_listed = len(set(numbers.values()) & set(map(_number, levels)))
    is_amount = "Units" in sidecar or name.lower() == "age"
    return pd.Categorical(array) if 2 * n_listed > len(numbers) and not is_amount else array


def tidied(column: pd.Series) -> pd.Series:
    """Read a data frame's ``n/a``, and its spellings of BIDS' own columns, as a file's."""
    if column.dtype == object:  # whose cells may be lists
        column = column.map(lambda value: value if isinstance(value, Hashable) else str(value))
    words = {value for value in column if isinstance(value, str)}
    meanings: dict[str, Any] = {word: np.nan for word in words if is_missing(word.strip())}
    if respelt := _bids_spellings(str(column.name), words):
        meanings |= {word: int(own) if own.isdecimal() else own for word, own in respelt.items()}
        return column.astype(object).map(lambda value: meanings.get(value, value))
    return column.mask(column.isin(meanings))


def _number(cell: str) -> float:
    return math.nan if _NO_NUMBER.fullmatch(cell) else as_number(cell.translate(_PLAIN_SIGNS))


def _numbers_among(labels: set[str]) -> dict[str, float]:
    """Read the labels that are numbers, or none if the column does not settle what they mean."""
    numbers = {label: value for label in labels if not math.isnan(value := _number(label))}
    whole = [numbers[label] for label in numbers if label.isdecimal()]
    if len(set(whole)) < len(whole):  # 01 beside 1 may be two codes.
        return {}
    for mark, other_mark in (",.", ".,"):
        marked = [label for label in numbers if mark in label]
        if not marked or not all(map(_THOUSANDS.fullmatch, marked)):
            continue
        # Every such mark could be a thousands mark, so the other numbers must tell.
        unmarked = [own for own in numbers if mark not in own and not _PLACEHOLDER.fullmatch(own)]
        sizes = [abs(numbers[label]) for label in unmarked]
        are_too_small = 10 * max(abs(numbers[label]) for label in marked) < max(sizes, default=0)
        has_both_marks = any(other_mark in label for label in numbers)
        if has_both_marks and are_too_small:
            return numbers | {label: _number(label.replace(mark, "")) for label in marked}
        if has_both_marks or mark == "," or (are_too_small and np.median(sizes) >= 100):
            return {}
    return numbers


def _means_missing(level: object) -> bool:
    words = str(level.get("Description") if isinstance(level, dict) else level).strip()
    return bool(words) and (is_missing(words) or _NO_ANSWER.fullmatch(words) is not None)


def _bids_spellings(name: str, labels: Iterable[str]) -> dict[str, str]:
    """Respell ``89+`` as the age at which BIDS caps, and ``m`` beside ``male`` as ``M``."""
    if name.lower() == "age":
        return {label: "89" for label in labels if label == "89+"}
    initials = {
        label: level[0].upper()
        for level in _BIDS_LEVELS.get(name.lower(), ())
        for label in labels
        if label.lower().rstrip(".") in (level, level[0])
    }
    return initials if len(set(initials.values())) < len(initials) else {}


# Describing the values that an analysis uses, and refusing those that look like no measurement.


class Description(NamedTuple):
    """What a column holds. It names nobody, so a report can show it."""

    name: str
    kind: Literal["number", "factor", "families"]
    summary: str
    n_missing: int

    def __str__(self) -> str:
        kind = {"number": "is a number", "factor": "is a factor"}.get(self.kind, "gives families")
        return f"{self.name!r} {kind}: {self.summary}; missing for {self.n_missing or 'none'}."


def describe(values: pd.Series, use: Use, n_missing: int = 0) -> Description:
    """Describe the `values` that are used, which have no gaps and are indexed by ID."""
    _refuse_conflicts(values)
    name, is_text = str(values.name), not is_numeric(values)
    if use == "factor" or (use == "plain" and is_factor(values)) or (use == "matched" and is_text):
        counts = categories(values).value_counts()
        if not is_text:
            _object_to(values, _missing_codes(values.to_numpy(float), are_amounts=False))
        else:
            _object_to(values, _suspect_levels(counts))
            if use == "plain" and not isinstance(values.dtype, pd.CategoricalDtype):
                _object_to(values, _numbers_as_text(list(counts.index), name))
        levels = [f"{level} ({n:,})" for level, n in counts.items()]
        return Description(name, "factor", some(levels, _MOST_LEVELS_SHOWN), n_missing)
    numbers = as_numbers(values)
    finite = numbers[np.isfinite(numbers)]
    if name not in ("n_censored", "n_volumes"):
        _object_to(values, _missing_codes(finite, are_amounts=name not in MEASURES))
    if use in ("plain", "number") and name not in MEASURES:
        _object_to(values, chain(_two_units(finite, name), _far_values(finite, name)))
    summary = f"{numbers.min():g} to {numbers.max():g}, median {np.median(numbers):g}"
    return Description(name, "number", summary, n_missing)


def describe_families(values: pd.Series, n_missing: int = 0) -> Description:
    """Describe the family of each person who has one. Whoever has none is a family of one."""
    _refuse_conflicts(values)
    sizes = Counter(map(as_label, values))
    _object_to(values, _suspect_families(sizes, is_column=values.name != "groups"))
    largest, n_people = max(sizes.values(), default=1), len(values) + n_missing
    summary = f"{len(sizes) + n_missing:,} among {n_people:,} people, the largest of {largest}"
    return Description(str(values.name), "families", summary, n_missing)


def as_numbers(column: pd.Series) -> np.ndarray:
    """Give a column that must hold numbers, with NaN for its gaps."""
    present = column.dropna()
    if words := [value for value in present if not isinstance(value, Real | np.bool_)]:
        words = [word for word in words if math.isnan(_number(str(word)))] or words
        raise InputError(
            f"{column.name!r} is used as a number, and holds text. {_who_has(present, words)} "
            "Write plain numbers with decimal points, and n/a for a missing value."
        )
    return column.to_numpy(float, na_value=np.nan)


def _refuse_conflicts(values: pd.Series) -> None:
    if conflicts := list(filter(is_conflict, values)):
        raise InputError(
            f"A person's rows disagree in {values.name!r}. {_who_has(values, conflicts)} Keep one "
            "row for each person. If they are visits, label them under session_id, and choose one "
            "with --session-id or use --split-sessions."
        )


def _object_to(values: pd.Series, suspects: _Suspects) -> None:
    for found, problem in suspects:
        object_to("values", f"{values.name!r} holds {problem}", private=_who_has(values, found))


def _who_has(values: pd.Series, found: Sequence[Any]) -> str:
    labels = values.astype(object).map(as_label)
    owners = [
        f"{label!r} ({distinct(map(str, values.index[labels == label]), 3)})"
        for label in list(dict.fromkeys(map(as_label, found)))[:4]
    ]
    return f"See {', '.join(owners)}."


# The kinds of suspect. Each gives the values that it doubts, and why.


def _suspect_levels(counts: pd.Series) -> _Suspects:
    """Find placeholders and second spellings, given how many have each level."""
    blanks = list(filter(_PLACEHOLDER.fullmatch, counts.index))
    if blanks and not {"+", "-"} <= set(counts.index):
        yield blanks, "text that may stand for a missing value. Write n/a for that."
    if alike := list(chain(*lookalikes(counts.index, _MARKS_IN_WORDS))):
        yield alike, _TWO_SPELLINGS
    words = [level for level in counts.index if level.rstrip(".").isalpha()]
    for word, other in permutations(words[: 4 * _MOST_LEVELS_SHOWN], 2):
        is_rare = 4 * counts[word] <= counts[other]
        if _is_short_for(word, other) or (is_rare and _is_slip_for(word.lower(), other.lower())):
            yield [word, other], _TWO_SPELLINGS


def _is_short_for(word: str, other: str) -> bool:
    """Tell an initial, a singular, or a short form such as ``pat.`` or ``ctrl``.

    Capitals such as ``II`` or ``AB`` are no word to shorten.
    """
    short, long = word.lower().rstrip("."), other.lower().rstrip(".")
    if len(short) == 1 < len(long):
        return short == long[0] and (long in _ANSWERS or not other.isupper())
    if not 2 < len(short) < len(long):
        return False
    is_cut = f"{short}s" == long or (word.endswith(".") and long.startswith(short))
    is_skeleton = _CONSONANTS.fullmatch(short) and not other.isupper()
    return is_cut or bool(is_skeleton and _has_in_order(long, short))


def _has_in_order(word: str, letters: str) -> bool:
    rest = iter(word[1:])
    return word[0] == letters[0] and all(letter in rest for letter in letters[1:])


def _is_slip_for(word: str, other: str) -> bool:
    """Tell a long word with one letter wrong, added, lost or moved, other than at its ends."""
    if len(other) <= 5 or word == other or (word[0], word[-1]) != (other[0], other[-1]):
        return False
    n_shared = sum(block.size for block in SequenceMatcher(None, word, other).get_matching_blocks())
    return n_shared >= max(len(word), len(other)) - 1


def _numbers_as_text(levels: list[str], name: str) -> _Suspects:
    """Find the cells that make a factor of what may be meant as a number."""
    numbers = [level for level in levels if not math.isnan(_number(level))]
    words = [own for own in levels if math.isnan(_number(own)) and not _PLACEHOLDER.fullmatch(own)]
    mend = f"Write one plain number in each cell, or n/a. If these are levels, write C({name})."
    with_units = list(filter(_WITH_UNIT.fullmatch, words))
    if lists := [word for word in words if _is_list(word, levels)]:
        yield lists, f"text that looks like a list, or like a number with thousands marks. {mend}"
    elif numbers and words:
        are_strays = len(numbers) < len(words) and not any(map(str.isdigit, "".join(words)))
        yield numbers if are_strays else words, f"both numbers and text. {mend}"
    elif len(with_units) > max(2, len(words) / 2) and not _CODED.fullmatch(folded(name)):
        yield with_units, f"text that looks like numbers with units. {mend}"
    elif marked := list(filter(_THOUSANDS.fullmatch, numbers)):
        yield marked, f"text in which a comma or point may mark decimals or thousands. {mend}"
    elif len(numbers) > _MOST_LEVELS_SHOWN or not all(map(str.isdecimal, numbers)):
        yield numbers, f"numbers that are stored as text. {mend}"


def _is_list(label: str, levels: list[str]) -> bool:
    """Tell several numbers, or another level with more beside it."""
    parts = re.split(r"\s*[,;|]\s*", label)
    joins_levels = len(parts) > 1 and any(part in levels for part in parts)
    return joins_levels or _NUMBERS.fullmatch(label) is not None


def _missing_codes(numbers: np.ndarray, are_amounts: bool) -> _Suspects:
    """Find the usual codes for a missing value, where they stand apart from the other values."""
    values, counts = np.unique(numbers, return_counts=True)
    is_code = np.array([bool(_MISSING_CODE.fullmatch(as_label(v))) for v in values.tolist()], bool)
    is_code &= (counts > 1) | ~np.isin(values, _COMMON_VALUES)
    if np.isin(values, range(-6, 0)).sum() > 2:  # The scale has signs, as a change does.
        is_code &= np.abs(values) > 9
    if (~is_code).sum() < 2:
        return
    is_apart = _stand_apart(values, is_code)
    is_negative = values < 0
    if is_negative.any() and is_code[is_negative].all() and _has_a_floor(values, counts):
        is_apart |= is_negative
    if are_amounts and values[0] == 0 and len(values) > 8 and 5 * counts[0] < len(numbers):
        is_apart[0] = values[1] > (values[-1] - values[1]) / 2  # as an age or a weight of 0 is
    if found := values[is_apart].tolist():
        yield found, "a number apart from the rest, like a code for a missing value. Write n/a."


def _stand_apart(values: np.ndarray, is_code: np.ndarray) -> np.ndarray:
    """Mark the codes that lie beyond the other sorted `values` by about their whole range."""
    reach = np.where(np.abs(values) < 90, 1, 0.5)
    is_apart = is_code
    for _ in range(is_code.sum()):  # A code that is near the rest is one of them.
        rest = values[~is_apart]
        gaps = np.maximum(rest[0] - values, values - rest[-1])
        is_apart = is_apart & (gaps > np.maximum(reach * np.ptp(rest), _least_gap(values)))
    return is_apart


def _has_a_floor(values: np.ndarray, counts: np.ndarray) -> bool:
    """Tell a scale that ends at 0 or above from one that tails off into its negative `values`."""
    first = int(np.sum(values < 0))
    code, scale = values[first - 1], values[first:]
    gap = scale[0] - code
    if code <= -9 or scale[-1] > 500:  # Few real values would hit the code exactly.
        return True
    if len(scale) <= 7 and first == 1 and gap > 1 and counts[first] >= 5:  # as ratings from 1 do
        return True
    if len(scale) <= 5:
        return False
    is_heap = counts[first - 1] > counts[first : first + 2].sum() and (first == 1 or gap > 1)
    return bool(is_heap or gap > max(1.5 * (scale[4] - scale[0]), _least_gap(values)))


def _least_gap(values: np.ndarray) -> int:
    """Give the gap that counts leave by chance, or 0 for values with fractions."""
    return 0 if (values % 1).any() else 4


def _two_units(numbers: np.ndarray, name: str) -> _Suspects:
    """Find two tight sets of values, one over ten times the other, as months and years are."""
    values = np.unique(numbers)
    if len(values) <= _MOST_LEVELS_SHOWN or values[0] <= 0:  # Doses may well be so.
        return
    steps = values[1:] / values[:-1]
    low, high = np.split(values, [steps.argmax() + 1])
    are_tight = max(low[-1] / low[0], high[-1] / high[0]) <= 4
    if are_tight and steps.max() > 2.5 and np.median(high) >= 10 * np.median(low):
        problem = "values in two sets, one over ten times the other, as if in two units."
        yield min(low, high, key=len).tolist(), f"{problem} Use one, or log({name}) if they are so."


def _far_values(numbers: np.ndarray, name: str) -> _Suspects:
    """Find the few values that lie several times the others' range beyond them."""
    for sign in (1, -1):
        if far := (sign * _far_above(np.sort(sign * numbers))).tolist():
            problem = f"{count(len(far), 'value')} so far from the rest as to set the slope alone."
            mend = f"Check for a slip or another unit. A skewed scale may suit log({name})."
            yield far, f"{problem} {mend}"


def _far_above(ordered: np.ndarray) -> np.ndarray:
    values, counts = np.unique(ordered, return_counts=True)
    if len(values) < 3:
        return ordered[:0]
    sizes = list(range(1, max(2, len(ordered) // 20) + 1))
    # Many people may share one code. A heap at 0 is more often those who have none of something.
    if values[-1] and sizes[-1] < counts[-1] < len(ordered) / 3:
        sizes.append(counts[-1])
    for n_far in sizes:
        rest, far = ordered[:-n_far], ordered[-n_far:]
        if len(rest) < 6 or rest[-1] < values[2]:
            break
        spread = rest[-1] - rest[0]
        has_long_tail = rest[len(rest) // 2] - rest[0] < spread / 4
        is_other_pole = 0 < far[0] <= far[-1] < -1.5 * rest[0]  # as a left-hander's score is
        if far[0] - rest[-1] > (10 if has_long_tail else 3) * spread and not is_other_pole:
            return far
    return ordered[:0]


def _suspect_families(sizes: Mapping[str, int], is_column: bool) -> _Suspects:
    """Find what makes strangers one family, or relatives two. Other groups may be of any size."""
    if alike := list(chain(*lookalikes(sizes, _MARKS_IN_WORDS))):
        yield alike, _TWO_SPELLINGS
    words = [label for label in sizes if not any(map(str.isdigit, label))]
    is_lone_word = is_column and len(words) == 1 and len(sizes) > _MOST_LEVELS_SHOWN
    doubtful = [
        own for own in sizes if _NO_FAMILY.fullmatch(own) or (is_lone_word and own in words)
    ]
    others = {label: size for label, size in sizes.items() if label not in doubtful}
    highest = np.nanmax([-1, *map(_number, others)])
    blanks = []
    for label in doubtful:
        # Where families are numbered, 0 or 99 is suspect only if it has the most people.
        is_numbered = 0 <= _number(label) <= 2 * highest
        is_groups_code = not is_column and label.isdecimal() and len(label) < 3
        # Nobody who numbers families beyond 9 takes one of those digits for a code.
        if is_groups_code or 0 < _number(label) <= 9 < highest:
            continue
        if sizes[label] > (max(others.values()) if is_numbered else 1):
            blanks.append(label)
    second_largest = max(sorted(sizes.values())[:-1], default=1)
    if is_column:
        blanks += [label for label, size in sizes.items() if size > max(7, 3 * second_largest)]
    if blanks:
        yield blanks, "a label that may stand for no family, yet joins people into one. Write n/a."
