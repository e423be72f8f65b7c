"""The sections on people: regressions, time courses, and how well the clusters describe each."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._atlas.naming import capitalised, contrast_of, spell_term
from .._cohort.subjects import ID_COLUMN
from .._drawing.canvas import MUTED
from .._drawing.colours import SERIES_COLOURS
from .._engine.least_squares import N_FLIPS
from .._model.regression import FRAMES, AdjustedValues, Regression, people_behind
from .._support.wording import count, join_words, some
from .blocks import (
    ABOUT_Q,
    MOST_ROWS,
    Axis,
    Block,
    Chart,
    Charts,
    Column,
    Layer,
    Mark,
    Picture,
    Pictures,
    Section,
    Table,
    Text,
    cut_note,
    estimates,
    histogram,
    interval_name,
    number,
    numbers,
    out_of,
    p_value,
    p_values,
    parcels,
    span,
    span_of,
    strongest,
    verdicts,
    words,
)
from .cluster_sections import place_of
from .methods import describe_groups, describe_sample
from .study import Study

# Each row costs about 30 bytes, and a factor of many sites would outweigh all the rest.
_MOST_LOADING_ROWS = 90_000
_MOST_TESTS_OF_A_TERM = 50
_LEAST_P = 1 / (N_FLIPS + 1)
_TITLES = {
    "clusters": "in each cluster",
    "networks": "in each network",
    "loadings": "in single loadings",
    "connections": "in amplitudes and correlations between clusters",
}


# How the clusters relate to people's age, diagnosis or anything else.


def regressions(study: Study) -> Section | None:
    """Go from each term as a whole down to single loadings."""
    blocks: list[Block] = [
        Text(
            "Each person has their own version of the loadings. Each term of a formula is tested "
            "with the others held level: first over the whole map, and then to see where. A "
            "relation need not be a cause."
        )
    ]
    leads, parts = [], []
    for position, regression in enumerate(study.extras.regressions, 1):
        frames = {own: getattr(regression, own) for own in FRAMES}
        part = _Tests(study, f"regression{position}", regression.formula, frames, regression.alpha)
        blocks += part.blocks(regression)
        leads.append(_lead(regression))
        parts.append(part)
    if (table := study.extras.comparison) is not None and len(table):
        part = _comparison_tests(study, table)
        groups = describe_groups(table)
        blocks.append(Text(f"The groups {groups}", "heading"))
        blocks.append(Text("Their difference is not adjusted for age, motion or anything else."))
        blocks += [*part.maps("group"), *part.tables("group", part.name)]
        found = out_of(table["significant"].sum(), table["p"].count(), "loading")
        leads.append(f"The groups {groups} differ significantly in {found}.")
        parts.append(part)
    if not parts:
        return None
    files = {name: frame for part in parts for name, frame in part.files().items()}
    layers = [layer for part in parts for layer in part.layers.values()]
    return Section("regressions", "Regressions", " ".join(leads), blocks, files, layers)


def _comparison_tests(study: Study, table: pd.DataFrame) -> "_Tests":
    """Read a table of `compare_groups` as the regression's frame that it was made from."""
    names = {"first": "level", "second": "reference", "difference": "estimate"}
    loadings = table.astype({"first": str, "second": str}).rename(columns=names)
    frames = {"loadings": loadings.assign(term="group")}
    return _Tests(study, "comparison", "group", frames, table.attrs.get("alpha"))


def _lead(regression: Regression) -> str:
    tests = regression.omnibus.dropna(subset="p")
    rows = zip(tests["term"], tests["p"], strict=True)
    terms = np.array(
        [f"{spell_term(t)} (p {'≤' if p <= _LEAST_P else '='} {p_value(p)})" for t, p in rows]
    )
    passed = (tests["p"] <= regression.alpha).to_numpy()
    clauses = []
    if passed.any():
        clauses.append(f"people's loadings vary with {join_words(list(terms[passed]))}")
    if not passed.all():
        subject = "they" if clauses else "people's loadings"
        clauses.append(
            f"there is no clear sign that {subject} vary with {' or '.join(terms[~passed])}"
        )
    return f"In “{regression.formula}”, {'; '.join(clauses) or 'no term could be tested'}."


class _Tests:
    """One formula's share of the section. `name` begins those of its files and its elements."""

    def __init__(
        self,
        study: Study,
        name: str,
        formula: str,
        frames: dict[str, pd.DataFrame],
        alpha: float | None,  # which a table that was read from a file has lost
    ) -> None:
        self.study, self.name, self.formula, self.frames = study, name, formula, frames
        self.alpha, self.level = alpha, interval_name(alpha)
        loadings = self.frames["loadings"]
        sizes = loadings["term"].value_counts(sort=False).sort_values(kind="stable")
        room = _MOST_LOADING_ROWS / max(len(study.extras.regressions), 1)
        self.too_long = list(sizes.index[sizes.cumsum() > room])
        self.mapped = loadings[~loadings["term"].isin(self.too_long)].reset_index(drop=True)
        effects = self.mapped.groupby(["term", "level"], sort=False)
        self.layers = {key: self._layer(rows) for key, rows in effects}

    def files(self) -> dict[str, pd.DataFrame]:
        frames = self.frames | {"loadings": self.mapped}
        blanks: dict[Any, Any] = {"level": {"": None}, "reference": {"": None}}
        return {
            f"{self.name}_{own}": frame.replace(blanks)
            for own, frame in frames.items()
            if len(frame)
        }

    def blocks(self, regression: Regression) -> Iterator[Block]:
        yield Text(regression.formula, "heading")
        yield Text(f"It was fitted to {describe_sample(regression)}.")
        yield from (Text(warning, "caution") for warning in regression.warnings)
        yield self._omnibus()
        for position, term in enumerate(regression.omnibus["term"], 1):
            name = f"{self.name}-term{position}"
            yield Text(self._term_lead(term), "lead")
            yield from self.maps(term)
            if self._of(term, "loadings")["significant"].any():
                yield Charts([_chart_of_people(people_behind(regression, term), name)])
            yield from self.tables(term, name)

    def maps(self, term: str) -> Iterator[Block]:
        loadings = self._of(term, "loadings")
        if term in self.too_long:
            yield Text(
                f"The tests of {term} in single loadings are too many for this page to map or to "
                "offer. They are in the file that ends with loadingeffects.tsv, or in "
                "`regression.loadings`.",
                "absent",
            )
        elif len(found := loadings[loadings["significant"]]):
            best = found.groupby(["level", "cluster"]).size().nlargest(3).index
            alpha = self.alpha or float(np.ceil(1000 * found["q"].max())) / 1000
            yield Pictures([Picture(self.layers[term, level].id, k, alpha) for level, k in best])
        elif "clusters" in self.frames and len(
            clusters := self._of(term, "clusters").query("significant")
        ):
            loadings = loadings[loadings["cluster"].isin(clusters["cluster"])]
            sizes = loadings["z"].pow(2).groupby([loadings["level"], loadings["cluster"]]).mean()
            yield Text("No parcel stands out alone, so these maps are not thresholded.", "note")
            best = sizes.nlargest(3).index
            yield Pictures([Picture(self.layers[term, level].id, k) for level, k in best])

    def tables(self, term: str, name: str) -> Iterator[Block]:
        for own, title in _TITLES.items():
            if own in self.frames and len(shown := self._of(term, own)):
                note = ""
                if own != "clusters":
                    shown, note = strongest(shown, _MOST_TESTS_OF_A_TERM)
                is_offered = own != "loadings" or term not in self.too_long
                yield Table(
                    f"{name}-{own}",
                    f"{spell_term(term)}, {title}",
                    self._columns(own, shown),
                    f"{self.name}_{own}" if is_offered else "",
                    f"{note} {ABOUT_Q}",
                    folded=True,
                )

    def _of(self, term: str, frame: str) -> pd.DataFrame:
        return self.frames[frame][self.frames[frame]["term"] == term]

    def _layer(self, rows: pd.DataFrame) -> Layer:
        start, stop = rows.index[0], rows.index[-1] + 1
        term, contrast = rows["term"].iloc[0], _contrasts(rows.head(1))[0]
        title = contrast if term in contrast else f"{spell_term(term)}: {contrast}"
        if len(self.study.extras.regressions) > 1:
            title += f", in “{self.formula}”"
        source = f"{self.name}_loadings", "estimate", (start, stop)
        return Layer(f"{self.name}-{start}", title, "Change in loading", *source, self.level)

    def _omnibus(self) -> Table:
        table = self.frames["omnibus"]
        columns = [words("Term", table["term"]), p_values("p, whole map", table["p"])]
        for own in _TITLES:
            if len(frame := self.frames[own]):
                found = table["term"].map(frame.groupby("term")["significant"].sum())
                columns.append(numbers(f"Significant {own}", found, ",.0f"))
        note = (
            f"The whole map's p is never under {_LEAST_P}, nor corrected for the number of terms."
        )
        return Table(f"{self.name}-terms", "Each term", columns, f"{self.name}_omnibus", note)

    def _term_lead(self, term: str) -> str:
        clusters, loadings, links = (
            self._of(term, own) for own in ("clusters", "loadings", "connections")
        )
        found = clusters[clusters["significant"]].sort_values("statistic", ascending=False)
        named = [self.study.cluster(k) for k in found["cluster"]]
        where = f": {some(named)}" if named else ""
        return (
            f"“{spell_term(term)}” is significant in "
            f"{out_of(len(found), len(clusters), 'cluster')}{where}. "
            "One by one, it is significant in "
            f"{out_of(loadings['significant'].sum(), loadings['p'].count(), 'test')} of a loading, "
            f"and in {count(links['significant'].sum(), 'test')} of an amplitude or a correlation."
        )

    def _columns(self, frame: str, table: pd.DataFrame) -> list[Column]:
        if frame == "connections":
            pairs = zip(table["cluster_a"], table["cluster_b"], strict=True)
            columns = [words("Measure", [self._connection(a, b) for a, b in pairs])]
        else:
            columns = [words("Cluster", self.study.labels(table["cluster"]))]
        if frame == "clusters":
            columns.append(numbers("Mean z² (1 by chance)", table["statistic"]))
            return columns + verdicts(table)
        if frame == "loadings":
            columns = [parcels(table), *columns]
        if frame == "networks":
            columns.append(words("Network", map(capitalised, place_of(table))))
        change = estimates("Change", table, "estimate", self.level, ".2g")
        return [*columns, words("For", _contrasts(table)), *change]

    def _connection(self, first: int, second: int) -> str:
        if first == second:
            return f"Amplitude of {self.study.cluster(first)}"
        return f"Correlation of {self.study.cluster(first)} with {self.study.cluster(second)}"


def _chart_of_people(behind: AdjustedValues, name: str) -> Chart:
    """Draw each person's value of the strongest loading, against the term's first variable."""
    variables = behind.variables
    along = variables[
        variables.select_dtypes("number").columns.union(variables.columns, sort=False)[0]
    ]
    adjusted = ", adjusted" if behind.others else ""
    if isinstance(along.dtype, pd.CategoricalDtype):
        codes = along.cat.codes.to_numpy()
        means = pd.Series(behind.fitted).groupby(codes).mean()
        spread = np.random.default_rng(0).uniform(-0.3, 0.3, len(codes))
        x = Axis(f"Loading{adjusted}")
        y = Axis(str(along.name), names=list(map(str, along.cat.categories)))
        marks = [
            Mark("points", behind.adjusted, codes + spread, label="A person"),
            Mark("points", means, means.index.to_numpy(), colour=SERIES_COLOURS[1], label="Mean"),
        ]
    else:
        x, y = Axis(str(along.name)), Axis(f"Loading{adjusted}")
        marks = [Mark("points", along, behind.adjusted, label="A person")]
        if variables.shape[1] == 1:
            order = np.argsort(along.to_numpy())
            line = along.to_numpy()[order], behind.fitted[order]
            marks.append(Mark("line", *line, colour=SERIES_COLOURS[1], label="Fit"))
    title = (
        f"{behind.test['name']} on cluster {behind.test['cluster']}: the strongest of "
        f"{behind.n_candidates:,} tests, so overstated"
    )
    return Chart(name, title, x, y, marks)


def _contrasts(table: pd.DataFrame) -> list[str]:
    """Say what each estimate is the change for."""
    rows = table[["term", "level", "reference"]].to_numpy()
    return [contrast_of(*row) for row in rows]


# What people share over time, and how well the clusters describe each of them.


def time_courses(study: Study) -> Section | None:
    """Draw each cluster's response to the film, and say how far people share it."""
    shared = study.extras.shared_response
    if shared is None:
        return None
    isc, level = shared.isc, interval_name(shared.alpha)
    found = isc[isc["significant"] & (isc["isc"] > 0)]
    lead = (
        "People's time courses rise and fall together, beyond chance, in "
        f"{out_of(len(found), len(isc), 'cluster')}."
    )
    if len(found):
        top = found.iloc[found["isc"].argmax()]
        interval = f"{level} {span(top['ci_low'], top['ci_high'], '.2g')}"
        lead += (
            f" They do so most in {study.cluster(int(top['cluster']))}, where two people correlate "
            f"by {number(top['isc'], '.2g')} ({interval})."
        )
    else:
        lead += " That is to be expected at rest, where nothing happens to everyone at once."
    columns = [
        words("Cluster", study.labels(isc["cluster"])),
        *estimates("Correlation between people", isc, "isc", level, ".3f"),
    ]
    blocks: list[Block] = [
        Text(
            "The correlation between two unrelated people is also the share of one person's time "
            "course that the film or task drives. Each curve is the mean over people, in standard "
            f"deviations of one person's time course, and the band is its {level}."
        ),
        Table("isc-table", "Intersubject correlation", columns, "isc", ABOUT_Q),
        Charts(_courses(study, shared.time_courses), wide=True),
    ]
    files = {"isc": isc, "sharedresponse": shared.time_courses}
    return Section("time-courses", "Shared time courses", lead, blocks, files, link="Time courses")


def _courses(study: Study, table: pd.DataFrame) -> list[Chart]:
    clock, label = ("time", "Time (s)") if table["time"].notna().all() else ("volume", "Volume")
    y = Axis("Mean (SD)", span_of(table["mean"], table["ci_low"], table["ci_high"]))
    charts = []
    for cluster in table["cluster"].unique():
        own = table[table["cluster"] == cluster]
        starts = own[clock][np.diff(own["run"], prepend=own["run"].iloc[0]) > 0]
        marks = [
            Mark("y-rule", y=[0], colour=MUTED),
            Mark("band", own[clock], low=own["ci_low"], high=own["ci_high"]),
            Mark("line", own[clock], own["mean"]),
        ]
        if len(starts):
            marks.append(Mark("x-rule", x=starts, colour=MUTED, label="New run"))
        title = capitalised(study.cluster(cluster))
        charts.append(Chart(f"timecourse_cluster-{cluster}", title, Axis(label), y, marks))
    return charts


def people(study: Study) -> Section | None:
    """Say how well the clusters fit each person, and name those whom they fit least."""
    table = study.extras.subject_table
    if table is None or table["fit"].isna().all():
        return None
    table = table if ID_COLUMN in table else table.rename_axis(ID_COLUMN).reset_index()
    shown = table.sort_values("fit", kind="stable", na_position="first").head(MOST_ROWS)
    worst = shown.dropna(subset="fit").head(3)
    least = [f"{who} ({fit:.0%})" for who, fit in zip(worst[ID_COLUMN], worst["fit"], strict=True)]
    lead = (
        f"In a typical person the clusters explain {table['fit'].median():.0%} of the covariance "
        f"between parcels. They explain least in {some(least)}."
    )
    columns = [
        words("Subject", shown[ID_COLUMN]),
        numbers("Covariance explained", shown["fit"], ".0%"),
        numbers("Variance left as noise", shown["noise_share"], ".0%"),
    ]
    note = cut_note(len(table), "that are explained least")
    note += " The TSV adds each person's amplitudes, and correlations between clusters."
    fit, noise = 100 * table["fit"], 100 * table["noise_share"]
    charts = [
        histogram("fit", "Fit to each person", fit, "Covariance explained (%)", "People"),
        histogram("noise", "Noise in each person", noise, "Variance left (%)", "People"),
    ]
    blocks: list[Block] = [
        Text("Check the registration and the motion of anyone who lies far from the rest."),
        Charts(charts),
        Table("subject-table", "Each person", columns, "subjects", note, folded=True),
    ]
    return Section("people", "Each person", lead, blocks, {"subjects": table}, link="People")
