"""The section on how the clusters relate to people's age, diagnosis or anything else."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .. import _defaults
from .._atlas.naming import capitalised
from .._drawing.canvas import MUTED
from .._drawing.colours import SERIES_COLOURS
from .._engine.least_squares import N_FLIPS
from .._model.findings import headline, strongest
from .._model.regression import AdjustedValues, Regression, people_behind
from .._support.wording import join_words
from .blocks import (
    LEVEL,
    Axis,
    Block,
    Chart,
    Charts,
    Finding,
    Layer,
    Mark,
    Picture,
    Pictures,
    Section,
    Table,
    Tests,
    Text,
    described,
    histogram,
    interval_name,
    matrix,
    number,
    numbers,
    out_of,
    p_value,
    p_values,
    words,
)
from .methods import describe_groups, describe_sample
from .privacy import FEWEST_TOGETHER
from .study import Study

# Each row costs about 45 bytes, and a factor of many sites would outweigh all the rest.
_MOST_LOADING_ROWS = 80_000
_STRONGEST_ROWS = 1_000  # which stand in for a term that has too many
_MOST_MAPS = 4
_MOST_BINS = 6
_LEAST_P = 1 / (N_FLIPS + 1)
_TITLES = {
    "clusters": "in each cluster",
    "networks": "in each network",
    "loadings": "in single loadings",
    "connections": "in correlations between clusters",
    "synchrony": "in following other people",
}


def regressions(study: Study) -> Section | None:
    """Go from each term as a whole down to single loadings."""
    parts: list[_Formula | _Comparison] = [
        _Formula(study, f"regression{position}", regression)
        for position, regression in enumerate(study.extras.regressions, 1)
    ]
    if (table := study.extras.comparison) is not None and len(table):
        parts.append(_Comparison(study, table))
    if not parts:
        return None
    related = {
        own.design.label(term): None
        for own in study.extras.regressions
        for term in own.omnibus["term"][own.omnibus["p"] <= own.alpha]
    }
    lead = "Each person has their own loadings."
    if study.extras.regressions:
        terms = join_words(list(related)) if related else "none of the terms"
        lead += f" Over the whole map, those are clearly related to {terms}."
    about = (
        "Each term of a formula is tested with the others held level: first over the whole map, "
        "and then to see where. A relation need not be a cause. Charts "
        f"summarise at least {FEWEST_TOGETHER} people at a time, so that nobody's own values can "
        "be read from this page."
    )
    return Section(
        "regressions",
        "Regressions",
        lead,
        [Text(about), *(block for part in parts for block in part.blocks())],
        {name: frame for part in parts for name, frame in part.files.items() if len(frame)},
        [layer for part in parts for layer in part.layers.values()],
        findings=[finding for part in parts for finding in part.findings()],
    )


class _Effects:
    """Frames of tests, as maps and tables. `name` begins those of their files and elements."""

    def __init__(
        self, study: Study, name: str, frames: dict[str, pd.DataFrame], alpha: float | None
    ) -> None:
        self.study, self.name, self.frames = study, name, frames
        self.formula = name.replace("regression", "formula ")
        self.which = f" ({self.formula})" if len(study.extras.regressions) > 1 else ""
        self.alpha = alpha  # which a table that was read from a file has lost
        loadings = frames["loadings"]
        sizes = loadings["term"].value_counts(sort=False).sort_values(kind="stable")
        room = _MOST_LOADING_ROWS / max(len(study.extras.regressions), 1)
        self.too_long = list(sizes.index[sizes.cumsum() > room])
        is_long = loadings["term"].isin(self.too_long)
        by_p = loadings[is_long].sort_values("p", kind="stable")
        leading = by_p.groupby("term").head(_STRONGEST_ROWS).sort_index()
        offered = frames | {"loadings": loadings[~is_long], "strongest_loadings": leading}
        self.files = {f"{name}_{own}": self._worded(frame) for own, frame in offered.items()}
        effects = self.files[f"{name}_loadings"].groupby(["term", "comparison"], sort=False)
        self.layers = {key: self._layer(rows) for key, rows in effects}

    def label(self, term: str) -> str:
        return term

    def describe(self, term: str, level: str, reference: str) -> str:
        return f"{level} compared with {reference}"

    def of(self, term: str, frame: str) -> pd.DataFrame:
        rows = self.files[f"{self.name}_{frame}"]
        return rows[rows["term"] == term]

    def maps(self, term: str) -> Iterator[Block]:
        loadings = self.of(term, "loadings")
        if term in self.too_long:
            yield Text(
                "Its tests of single loadings are too many for this page to map, and only the "
                f"{_STRONGEST_ROWS:,} strongest are listed. All are in the file that ends with "
                "loadingeffects.tsv, and in `regression.loadings`.",
                "absent",
            )
        elif len(found := loadings[loadings["significant"]]):
            best = found.groupby(["comparison", "cluster"]).size().nlargest(_MOST_MAPS).index
            alpha = self.alpha or float(np.ceil(1000 * found["q"].max())) / 1000
            yield Pictures([Picture(self.layers[term, own].id, k, alpha) for own, k in best])
        elif (
            "clusters" in self.frames and (tests := self.of(term, "clusters"))["significant"].any()
        ):
            own = loadings[loadings["cluster"].isin(tests["cluster"][tests["significant"]])]
            sizes = own["z"].pow(2).groupby([own["comparison"], own["cluster"]]).mean()
            yield Text(
                "These clusters vary as wholes, and no parcel stands out alone. The maps show the "
                "parcels whose uncorrected interval leaves out zero, some of them by chance.",
                "note",
            )
            best = sizes.nlargest(_MOST_MAPS).index
            yield Pictures([Picture(self.layers[term, own].id, k, "clear") for own, k in best])

    def tables(self, term: str, name: str) -> Iterator[Block]:
        for frame, title in _TITLES.items():
            own = "strongest_loadings" if frame == "loadings" and term in self.too_long else frame
            if frame not in self.frames or (rows := self.of(term, own)).empty:
                continue
            yield Tests(
                f"{name}-{frame}",
                f"{capitalised(self.label(term))}, {title}",
                f"{self.name}_{own}",
                {"Mean z² (1 by chance)": "statistic"} if frame == "clusters" else _values(rows),
                interval_name(self.alpha),
                words=None if frame == "clusters" else {"For": "comparison"},
                rows=(rows.index[0], rows.index[-1] + 1),
                maps="" if frame in ("connections", "synchrony") else f"{self.name}_loadings",
                folded=True,
            )

    def _worded(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Say what each estimate is the change for."""
        frame = frame.reset_index(drop=True)
        if "level" not in frame:
            return frame
        keys = frame[["term", "level", "reference"]].drop_duplicates()
        keys["comparison"] = [self.describe(*row) for row in keys.to_numpy()]
        is_ambiguous = keys.duplicated(["term", "comparison"], keep=False)  # as a curve's are
        keys["comparison"] += np.where(is_ambiguous, ", " + keys["level"], "")
        blanks: dict[Any, Any] = {"level": {"": None}, "reference": {"": None}}
        return frame.merge(keys, how="left").replace(blanks)

    def _layer(self, rows: pd.DataFrame) -> Layer:
        start, stop = rows.index[0], rows.index[-1] + 1
        label, comparison = self.label(rows["term"].iloc[0]), rows["comparison"].iloc[0]
        title = capitalised(comparison if label in comparison else f"{label}: {comparison}")
        title += self.which
        source = f"{self.name}_loadings", "estimate", (start, stop), interval_name(self.alpha)
        return Layer(f"{self.name}-{start}", title, "Change in loading", *source)


def _values(rows: pd.DataFrame) -> dict[str, str]:
    """Head the columns that put a change beside the values that it lies between."""
    titles = ["At the reference", "At the level"]
    if rows["level"].isna().all():
        titles = ["At −1 SD", "At +1 SD"]
    elif rows["comparison"].nunique() == 1 and rows["reference"].notna().all():
        titles = [f"In {rows[side].iloc[0]}" for side in ("reference", "level")]
    return {titles[0]: "value_reference", titles[1]: "value_level", "Change": "estimate"}


class _Comparison(_Effects):
    """A table of `compare_groups`, read as the regression's frame that it was made from."""

    def __init__(self, study: Study, table: pd.DataFrame) -> None:
        names = {"first": "level", "second": "reference", "difference": "estimate"}
        names |= {"loading_first": "value_level", "loading_second": "value_reference"}
        loadings = table.astype({"first": str, "second": str}).rename(columns=names)
        frames = {"loadings": loadings.assign(term="group")}
        super().__init__(study, "comparison", frames, table.attrs.get("alpha"))
        self.groups = f"The groups {describe_groups(table)}"

    def findings(self) -> Iterator[Finding]:
        tests = self.frames["loadings"]
        found = tests[tests["significant"]]
        text = f"They differ significantly in {out_of(len(found), tests['p'].count(), 'loading')}"
        if len(found):
            top = found.loc[strongest(found)]
            text += (
                f", most of all in that of {self.study.region(top['index'])} on "
                f"{self.study.cluster(top['cluster'])}: {number(top['value_level'])} in "
                f"“{top['level']}” against {number(top['value_reference'])}"
            )
        text += ". That is not adjusted for age, motion or anything else."
        yield Finding(self.groups, text, self.name)

    def blocks(self) -> Iterator[Block]:
        yield Text(self.groups, "heading", self.name)
        yield from (Text(finding.text) for finding in self.findings())
        yield from (*self.maps("group"), *self.tables("group", self.name))


class _Formula(_Effects):
    """One regression."""

    def __init__(self, study: Study, name: str, regression: Regression) -> None:
        self.regression = regression
        frames = {
            own: getattr(regression, own)
            for own in ("omnibus", *_TITLES, "confounders", "robustness")
        }
        super().__init__(study, name, frames, regression.alpha)
        self.omnibus = regression.omnibus.set_index("term")["p"]
        self.ids = {term: f"{name}-term{at}" for at, term in enumerate(self.omnibus.index, 1)}

    def label(self, term: str) -> str:
        return self.regression.design.label(term)

    def describe(self, term: str, level: str, reference: str) -> str:
        return self.regression.design.describe(term, level, reference)

    def findings(self) -> Iterator[Finding]:
        for term, name in self.ids.items():
            text = _typeset(headline(self.regression, term))
            yield Finding(capitalised(self.label(term)) + self.which, text, name)

    def blocks(self) -> Iterator[Block]:
        regression = self.regression
        yield Text(f"{capitalised(self.formula)}: {regression.formula}", "heading")
        yield Text(f"It was fitted to {describe_sample(regression)}.")
        yield described(f"{self.name}-columns", regression.design.descriptions)
        yield from (self._terms(), *self._confounders())
        for term, p in self.omnibus.items():
            term, name = str(term), self.ids[str(term)]
            verdict = "related to" if p <= regression.alpha else "no clear relation to"
            test = f"p {'≤' if p <= _LEAST_P else '='} {p_value(p)}"
            title = "not tested" if np.isnan(p) else f"{verdict} the whole map ({test})"
            yield Text(f"{capitalised(self.label(term))}: {title}", "subheading", name)
            yield Text(_typeset(regression.describe(term)))
            yield from self.maps(term)
            if charts := [*self._charts_of_people(term)]:
                yield Charts(charts)
            yield from self._matrices(term)
            yield from self.tables(term, name)

    def _confounders(self) -> Iterator[Block]:
        if len(table := self.frames["confounders"]):
            alone = table["term"].map(self.omnibus)
            columns = [
                words("Term", [capitalised(self.label(term)) for term in table["term"]]),
                words("Goes with", table["adjusted_for"]),
                words("Can be told apart", np.where(table["separable"], "Yes", "No")),
                p_values("p, as written", alone),
                p_values("p, adjusted for it", table["p"]),
                numbers("Loadings still significant", table["n_loadings"], ",.0f"),
                numbers("Connections still significant", table["n_connections"], ",.0f"),
            ]
            title = "What might explain a term away"
            yield Table(f"{self.name}-confounders", title, columns, f"{self.name}_confounders")

    def _terms(self) -> Table:
        terms = self.omnibus.index.to_series()
        columns = [
            words("Term", [capitalised(self.label(term)) for term in terms]),
            p_values("p, whole map", self.omnibus),
        ]
        for k, tests in self.frames["robustness"].groupby("n_clusters"):
            if k != self.study.result.fit.n_clusters:
                columns.append(p_values(f"p at K = {k}", terms.map(tests.set_index("term")["p"])))
        for own in _TITLES:
            if len(frame := self.frames[own]):
                found = terms.map(frame.groupby("term")["significant"].sum())
                columns.append(numbers(f"Significant {own}", found, ",.0f"))
        note = (
            f"The whole map's p is never under {_LEAST_P}, nor corrected for the number of terms."
        )
        return Table(f"{self.name}-terms", "Each term", columns, "", note)

    def _matrices(self, term: str) -> Iterator[Block]:
        tests = self.of(term, "connections")
        n_found = tests.groupby("comparison", sort=False)["significant"].sum()
        for at, comparison in enumerate(n_found[n_found > 0].nlargest(2).index, 1):
            rows = tests[tests["comparison"] == comparison]
            title = f"{capitalised(comparison)}: the change in each correlation between clusters"
            name = f"{self.ids[term]}_correlations{at}"
            yield Charts([matrix(self.study, name, title, rows, "estimate", "Change")], wide=True)

    def _charts_of_people(self, term: str) -> Iterator[Chart]:
        """Draw the strongest finding of each kind, and nothing where nothing was found."""
        for frame in ("loadings", "networks", "connections", "synchrony"):
            tests = self.frames[frame]
            found = tests[(tests["term"] == term) & tests["significant"]]
            if len(found):
                test = found.loc[strongest(found)]
                what, measure = _outcome(self.study, test)
                n_tests = (tests["term"] == term).sum()
                what += f": the strongest of {n_tests:,} tests, so overstated"
                behind = people_behind(self.regression, test)
                yield from _summaries(behind, f"{self.ids[term]}_{frame}", what, measure)


def _typeset(text: str) -> str:
    """Give numbers a true minus sign, and keep them on the line of their p, q or r."""
    text = re.sub(r"(?<= )-(?=\d+\.\d)", "−", text)
    return re.sub(r"\b([pqrK]) ([=≤]) ", "\\1\xa0\\2\xa0", text)


def _outcome(study: Study, test: pd.Series) -> tuple[str, str]:
    """Say what a row tests, and what kind of measure that is."""
    if "cluster_a" in test:
        pair = [study.cluster(test[side]) for side in ("cluster_a", "cluster_b")]
        return capitalised(" with ".join(pair)), "Correlation"
    if "index" not in test and "network" not in test:
        return capitalised(study.cluster(test["cluster"])), "Correlation with other people"
    where = study.region(test["index"]) if "index" in test else study.places(test.to_frame().T)[0]
    return capitalised(f"{where} on {study.cluster(test['cluster'])}"), "Loading"


# The people behind a test, in summaries that tell nothing of any one of them.


def _summaries(behind: AdjustedValues, name: str, title: str, measure: str) -> Iterator[Chart]:
    """Draw the mean in each level or bin of a term's variables, and the changes within people."""
    people, y = pd.Series(behind.people), pd.Series(behind.adjusted)

    def is_within(variable: pd.Series) -> bool:
        return bool(variable.groupby(people).nunique().max() > 1)

    # What varies within people goes along the axis, or else a number. The rest make series.
    variables = [own for _, own in behind.variables.reset_index(drop=True).items()]
    x, *others = sorted(variables, key=lambda own: (not is_within(own), own.dtype == "category"))
    names = [", ".join(own) for own in zip(*map(_halved, others), strict=True)]
    series = pd.Series(names or [""] * len(y))
    if is_within(x):  # Lasting differences between people have no part in a change.
        y += y.groupby(series).transform("mean") - y.groupby(people).transform("mean")
    if len(cells := _cell_means(x, y, series, people)) > 1:
        label = f"{measure}{', adjusted' if behind.others else ''}: mean and {LEVEL}"
        yield _chart_of_cells(name, title, cells, x, label)

    level, reference = behind.test["level"], behind.test["reference"]
    if is_within(x) and not others and {level, reference} <= set(x):
        visits = y.groupby([people, x], observed=True).mean().unstack()
        changes = (visits[level] - visits[reference]).dropna()
        if len(changes) >= FEWEST_TOGETHER:
            label = f"The change within each of {len(changes):,} people: {level} minus {reference}"
            zero = Mark("x-rule", x=[0], colour=MUTED)
            yield histogram(f"{name}_paired", title, changes, label, "People", zero)


def _halved(variable: pd.Series) -> list[str]:
    """Name each row's level, or its half of a number's values."""
    if variable.dtype == "category":
        return list(map(str, variable))
    return [f"{'high' if half else 'low'} {variable.name}" for half in _bins(variable, 2)]


def _bins(values: pd.Series, n_bins: int) -> pd.Series:
    """Code bins of about equal size from 0, or else the few values that there are."""
    if values.nunique() <= n_bins:
        return values.rank(method="dense") - 1
    return pd.qcut(values, n_bins, labels=False, duplicates="drop")


def _cell_means(x: pd.Series, y: pd.Series, series: pd.Series, people: pd.Series) -> pd.DataFrame:
    """Average over the people of each series and bin of `x`, wherever they are enough."""
    if x.dtype == "category":
        bins = x = x.cat.codes
    else:
        n_bins = people.nunique() // (2 * FEWEST_TOGETHER * series.nunique())
        bins = _bins(x, min(max(n_bins, 2), _MOST_BINS))
    each = pd.DataFrame({"x": x, "y": y}).groupby([series, bins, people]).mean()
    cells = each.groupby(level=[0, 1]).agg(
        x=("x", "mean"), y=("y", "mean"), se=("y", "sem"), n=("y", "size")
    )
    cells = cells[cells["n"] >= FEWEST_TOGETHER]
    margin = cells["se"] * stats.t.isf(_defaults.ALPHA / 2, cells["n"] - 1)
    return cells.assign(low=cells["y"] - margin, high=cells["y"] + margin)


def _chart_of_cells(name: str, title: str, cells: pd.DataFrame, x: pd.Series, label: str) -> Chart:
    marks, series = [], cells.groupby(level=0)
    for at, (key, own) in enumerate(series):
        colour, ends = SERIES_COLOURS[at % len(SERIES_COLOURS)], (own["low"], own["high"])
        if x.dtype == "category":
            places = own["x"] + 0.6 * ((at + 0.5) / len(series) - 0.5)
            marks.append(Mark("whiskers", own["y"], places, *ends, colour, str(key)))
        else:
            marks.append(Mark("band", own["x"], None, *ends, colour))
            marks.append(Mark("line", own["x"], own["y"], colour=colour))
            marks.append(Mark("points", own["x"], own["y"], colour=colour, label=str(key)))
    if x.dtype == "category":
        levels = Axis(str(x.name), names=list(map(str, x.cat.categories)))
        return Chart(name, title, Axis(label), levels, marks)
    return Chart(name, title, Axis(f"{x.name}, in bins of people"), Axis(label), marks)
