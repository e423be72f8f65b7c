"""The table of names that goes with a user's atlas."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._support.errors import InputError, warn
from .._support.limits import check_size
from .._support.text_tables import as_number, is_missing, read_rows, read_text, warn_of_lookalikes
from .atlas import AXES, PARCEL_COLUMNS, SIDES, side_of, structure_of
from .schaefer import parse_names
from .subcortex import match_atlas

#: The headings that other tools use, best first.
_HEADINGS = {
    "index": (
        "index",
        "id",
        "node",
        "roiid",
        "roilabel",
        "labelid",
        "number",
        "value",
        "key",
        "label",
    ),
    "name": ("name", "roiname", "labelname", "label", "labels", "region", "parcel", "roi"),
    "hemisphere": ("hemisphere", "hemi"),
    "network": ("network", "networklabel"),
    "color": ("color", "colour"),
    **{name: (name,) for name in ("region", *AXES)},
}
_WHOLE_NUMBER = r"\d{1,9}(\.0*)?"


def is_background(name: str) -> bool:
    """Tell the usual names of what is not a parcel."""
    pattern = r"([lr]h?[._-])?(\?+|unknown|none|background.*|.*medial[ _]?wall)"
    return re.fullmatch(pattern, name, re.IGNORECASE) is not None


def hex_color(channels: Sequence[float | None], full: float) -> str | None:
    """Write red, green and blue, each from 0 to `full`, as ``#rrggbb``."""
    rgb = [round(255 * x / full) for x in channels[:3] if x is not None and 0 <= x <= full]
    return "#{:02x}{:02x}{:02x}".format(*rgb) if len(rgb) == 3 else None


def read_parcel_table(path: Path, *, needs_names: bool = True) -> pd.DataFrame:
    """Read a table with headings, a lookup table of FreeSurfer or Workbench, or just names.

    Unless it `needs_names`, a table with headings may give networks alone.
    """
    if (table := _read_label_list(path)) is not None:
        return table
    rows = read_rows(path).cells
    columns = _headed_columns(rows[0])
    if "name" in columns or ("network" in columns and not needs_names):
        table = pd.DataFrame({key: [row[i] for row in rows[1:]] for key, i in columns.items()})
    elif len(rows[0]) == 1:
        table = pd.DataFrame({"name": [row[0] for row in rows]})
    elif re.fullmatch(_WHOLE_NUMBER, rows[0][0]):
        table = pd.DataFrame([row[:2] for row in rows], columns=["index", "name"])
        if len(rows[0]) >= 5 and all(cell.isdecimal() for row in rows for cell in row[2:5]):
            table["color"] = [hex_color([int(cell) for cell in row[2:5]], 255) for row in rows]
    else:
        raise InputError(
            f"{path} starts with {rows[0][:4]}, which names no column of parcel names. "
            "Head two columns `index` and `name`."
        )
    if "index" in table:
        for cell in table["index"]:
            if not re.fullmatch(_WHOLE_NUMBER, cell):
                raise InputError(f"{path} has the index {cell!r}. Use whole numbers from 0.")
        table["index"] = [int(as_number(cell)) for cell in table["index"]]
    return table.map(lambda cell: None if isinstance(cell, str) and is_missing(cell) else cell)


def complete_table(
    table: pd.DataFrame | None,
    labels: np.ndarray,
    source: Path,
    own: pd.DataFrame | None = None,
    cortical: ArrayLike = (),
) -> pd.DataFrame:
    """Check a table against the `labels` that it names, and fill in what the names tell.

    `own` is the table inside a surface file, and `cortical` the labels on its vertices.
    """
    present = np.unique(labels[labels > 0])
    check_size(source, n_parcels=len(present))
    if len(present) == 0:
        raise InputError(f"The atlas of {source} has no parcel. Check that it is a label image.")
    if table is None:
        table = pd.DataFrame({"index": present})
    elif "index" not in table:
        table = _number_names(table, present, source)
    if "name" not in table:
        names = {} if own is None else dict(zip(own["index"], own["name"], strict=True))
        table = table.assign(name=[names.get(i, f"parcel_{i}") for i in table["index"]])
    places = [column for column in ("region", *AXES) if column in table]
    table = _rows_in_use(table, present, source).reindex(columns=PARCEL_COLUMNS + places)
    for axis in set(AXES) & set(places):
        table[axis] = [np.nan if pd.isna(cell) else as_number(cell) for cell in table[axis]]
    warn_of_lookalikes(table["network"].dropna(), f"The column network of {source.name}")
    if own is not None:
        _check_same_order(table, own, source)

    sides = table["hemisphere"].map(lambda side: SIDES.get(str(side).lower()))
    named = parse_names(table["name"])
    if match := match_atlas(list(table["name"])):
        twin, positions = match
        named = twin.parcels.set_axis(list(positions)).reindex(table.index)
    found = {} if own is None else dict(zip(own["index"], own["hemisphere"], strict=True))
    hints = [sides, table["index"].map(found), named["hemisphere"], table["name"].map(side_of)]
    structures = table["name"].map(structure_of).where(~np.isin(table["index"], cortical))
    colors = [c if re.fullmatch("#[0-9a-fA-F]{6}", str(c)) else None for c in table["color"]]
    return table.assign(
        hemisphere=_first_known(*hints),
        network=_first_known(table["network"], named["network"], structures),
        color=_first_known(colors),
    )


def _read_label_list(path: Path) -> pd.DataFrame | None:
    """Read Workbench's list: a line with the name, then one with the index and four channels."""
    lines = [line for text in read_text(path).split("\n") if (line := text.strip(" \t,;"))]
    is_entry = [re.fullmatch(r"\d{1,9}([\s,;]+\d{1,3}){4}", line) is not None for line in lines]
    if is_entry[:2] != [False, True] or is_entry[2:3] == [True]:
        return None
    if is_entry != [False, True] * (len(lines) // 2):
        raise InputError(
            f"{path} starts as a Workbench label list, and does not go on as one. Give each parcel "
            "a line with its name, then one with its index, red, green, blue and alpha."
        )
    entries = [[*map(int, re.findall(r"\d+", line))] for line in lines[1::2]]
    rows = zip(lines[::2], entries, strict=True)
    return pd.DataFrame(
        [(index, name, hex_color(rgba, 255)) for name, (index, *rgba) in rows],
        columns=["index", "name", "color"],
    )


def _headed_columns(row: list[str]) -> dict[str, int]:
    headings = [re.sub(r"[\W_]", "", cell.lower()) for cell in row]
    columns: dict[str, int] = {}
    for key in ("name", *_HEADINGS):
        matches = (headings.index(heading) for heading in _HEADINGS[key] if heading in headings)
        for position in matches:
            if position not in columns.values():
                columns.setdefault(key, position)
    return columns


def _number_names(table: pd.DataFrame, present: np.ndarray, source: Path) -> pd.DataFrame:
    """Count a bare list of names from 1, if the image counts its parcels so too."""
    # A column such as `roi` that holds the image's own numbers gives the indices, in any order.
    if set(table.get("name", ())) == set(map(str, present)):
        return table.assign(index=table["name"].map(int))
    if len(table) == len(present) + 1 and is_background(str(table.iloc[0, 0])):
        table = table.iloc[1:]
    if not np.array_equal(present, np.arange(1, len(table) + 1)):
        raise InputError(
            f"{source} lists {len(table)} names with no index, and the atlas has {len(present)} "
            f"labels from {present[0]} to {present[-1]}. Add a column headed `index`."
        )
    return table.assign(index=present)


def _rows_in_use(table: pd.DataFrame, present: np.ndarray, source: Path) -> pd.DataFrame:
    if len(unnamed := np.setdiff1d(present, table["index"][table["name"].notna()])):
        raise InputError(
            f"{source} has no name for {len(unnamed)} of the atlas's labels, such as {unnamed[0]}. "
            "Check that the table belongs to this atlas and counts as it does, from 1."
        )
    used = table["index"].isin(present)
    if n_unused := int((~used & (table["index"] > 0)).sum()):
        warn(
            f"{source.name} names parcels that the atlas does not hold ({n_unused}), which are "
            "left out. Check that the table belongs to this atlas."
        )
    table = table[used].sort_values("index").reset_index(drop=True)
    for column in ("index", "name"):
        if len(repeated := table[column][table[column].duplicated()]):
            raise InputError(
                f"{source} has the {column} {repeated.tolist()[0]!r} more than once. "
                f"Give each parcel its own {column}."
            )
    return table.astype({"index": int})


def _check_same_order(table: pd.DataFrame, own: pd.DataFrame, source: Path) -> None:
    """Refuse the 7-network table with the 17-network file, and the reverse."""
    given, held = (match_atlas(list(names["name"])) for names in (table, own))
    if given and held and (given[0].name != held[0].name or (given[1] != held[1]).any()):
        raise InputError(
            f"{source} lists {given[0].name}, in another order than the atlas file's own "
            f"{held[0].name}. Leave out --atlas-labels."
        )


def _first_known(*columns: Sequence[object] | pd.Series) -> pd.Series:
    rows = zip(*columns, strict=True)
    return pd.Series([next((x for x in row if isinstance(x, str)), np.nan) for row in rows])
