"""The report's tables, as cells for the template to escape."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._engine import REPRODUCIBLE
from .._estimator import FunFMC
from ._wording import round_score

MOST_ROWS = 2_000
_MOST_NAMES = 3


class Cell(NamedTuple):
    """Text to show, its CSS classes, and the number to sort it by."""

    text: str
    style: str = ""
    value: str = ""


class Column(NamedTuple):
    """A heading and the cells under it."""

    title: str
    cells: list[Cell]
    numeric: bool = False


@dataclass(frozen=True)
class Table:
    """Columns, and a remark to print under them."""

    columns: list[Column]
    note: str = ""

    @property
    def rows(self) -> list[tuple[Cell, ...]]:
        """The cells, row by row."""
        return list(zip(*(column.cells for column in self.columns), strict=True))


def words(title: str, values: Iterable[Any], style: str = "") -> Column:
    """Make a column of text."""
    return Column(title, [Cell("" if pd.isna(value) else str(value), style) for value in values])


def numbers(title: str, values: Iterable[Any], spec: str = ".2f") -> Column:
    """Make a column of numbers in the format `spec`."""
    return Column(title, [_number(value, spec) for value in values], numeric=True)


def _number(value: Any, spec: str, style: str = "") -> Cell:
    if pd.isna(value):
        return Cell("n/a", "n")
    text = format(float(value), f"z{spec}").replace("-", "−")
    return Cell(text, style, f"{value:.6g}".replace("inf", "Infinity"))


def cluster_table(model: FunFMC, threshold: float) -> Table:
    """Say whether each cluster replicates, and what it is made of."""
    table = model.cluster_table(threshold)
    verdicts = [
        Cell("Not known")
        if np.isnan(score)
        else Cell("Yes", "good")
        if score >= REPRODUCIBLE
        else Cell("No", "poor")
        for score in table["reproducibility"]
    ]
    columns = [
        numbers("Cluster", table["cluster"], ".0f"),
        words("Name", table["cluster_name"]),
        Column("Replicates", verdicts),
        numbers("Reproducibility", map(round_score, table["reproducibility"])),
        numbers("Members", table["n_members"], ".0f"),
        numbers("Pure", table["n_pure"], ".0f"),
    ]
    if table["laterality"].notna().any():
        columns.append(numbers("Laterality", table["laterality"]))
    if model.parcels_["network"].notna().any():
        columns.append(words("Leading networks", table["leading_networks"]))
    else:
        names = model.parcels_["name"].to_numpy()
        columns.append(
            words("Pure parcels", [_some(names[rows]) for rows in model.pure_sets_], "prose")
        )
    return Table(columns)


def _some(names: np.ndarray) -> str:
    rest = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + (f" and {rest} more" if rest > 0 else "")


def parcel_table(model: FunFMC, threshold: float, significant: np.ndarray | None) -> Table:
    """List every parcel's memberships and loadings."""
    table = model.membership_table(threshold)
    columns = [numbers("Index", table["index"], ".0f"), words("Parcel", table["name"])]
    for title, name in [("Side", "hemisphere"), ("Network", "network")]:
        if table[name].notna().any():
            columns.append(words(title, table[name]))
    pure = [number or "" for number in model.loadings_table()["pure"]]
    columns += [words("Pure in", pure), words("Member of", table["clusters"])]

    for k, loadings in enumerate(model.loadings_.T):
        styles = np.select([loadings > threshold, loadings < -threshold], ["up", "down"], "")
        if significant is not None:
            styles = np.strings.add(styles, np.where(significant[:, k], " sig", ""))
        cells = [
            _number(loading, ".2f", style.strip())
            for loading, style in zip(loadings, styles, strict=True)
        ]
        columns.append(Column(f"Cluster {k + 1}", cells, numeric=True))
    return Table(columns)


def diagnostics_table(model: FunFMC) -> Table:
    """List the checks of the model, each with its meaning."""
    table = model.diagnostics_table()
    return Table(
        [
            words("Diagnostic", table["diagnostic"]),
            numbers("Value", table["value"], ".4g"),
            words("Meaning", table["meaning"], "prose"),
        ]
    )


def comparison_table(comparison: pd.DataFrame, first: str, second: str) -> Table:
    """List the differences between two groups, strongest evidence first."""
    table = comparison.sort_values("p", kind="stable").head(MOST_ROWS)
    return Table(
        [
            words("Parcel", table["name"]),
            numbers("Cluster", table["cluster"], ".0f"),
            numbers(first, table["loading_first"]),
            numbers(second, table["loading_second"]),
            numbers("Difference", table["difference"]),
            numbers("Interval from", table["ci_low"]),
            numbers("to", table["ci_high"]),
            numbers("p", table["p"], ".2g"),
            numbers("q", table["q"], ".2g"),
            words("Significant", np.where(table["significant"], "Yes", "No")),
        ],
        cut_note(len(comparison), "with the smallest p"),
    )


def cut_note(n_rows: int, which: str) -> str:
    """Say so when a table is too long for a page."""
    if n_rows <= MOST_ROWS:
        return ""
    return f"Of {n_rows:,} rows, the {MOST_ROWS:,} {which} are shown."
