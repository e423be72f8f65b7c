"""What was read, and motion, censoring, coverage and exclusions."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ..._cohort import Cohort, Finding
from ..._wording import count, some, were
from .._blocks import Block, Charts, Section, Text
from .._charts import histogram
from .._study import Study
from .._tables import MOST_ROWS, Cell, Column, Table, cut_note, numbers, words

# Each measure's name, axis label and format.
_MEASURES = {
    "mean_fd": ("Motion", "Mean framewise displacement (mm)", ".2f"),
    "censored": ("Censoring", "Censored volumes (%)", ".1f"),
    "coverage": ("Coverage", "Least covered parcel (%)", ".0f"),
}
# Rules of thumb: much in any cohort, and too little to name even in a very still one.
_MUCH_MOTION, _LITTLE_MOTION = 0.5, 0.2  # mm
_MOST_NAMED = 12


def quality(study: Study) -> Section:
    """Summarise the runs that were used, name who moved much, and list what was left out."""
    cohort = study.cohort
    if cohort is None:
        lead = (
            "This report was made without the cohort, so it has no record of motion, censoring, "
            "coverage or exclusions."
        )
        remedy = Text("Pass the cohort to `make_report` to add them.", "absent")
        return Section("quality", "Data quality", lead, [remedy])
    runs = cohort.quality.reindex(
        columns=["subject", "run", "n_volumes", "n_censored", "mean_fd", "min_coverage"]
    )
    runs["censored"] = 100 * runs["n_censored"] / runs["n_volumes"]
    runs["coverage"] = 100 * runs["min_coverage"]
    n_excluded = cohort.exclusions.query("kind == 'subject'")["name"].nunique()
    excluded = f"{were(n_excluded, 'subject')} excluded." if n_excluded else "Nobody was excluded."
    moved, advice = _motion(runs)
    blocks: list[Block] = [*advice, *_measures(runs)]
    files = {"quality": cohort.quality, "exclusions": cohort.exclusions}
    if len(runs):
        blocks.append(_run_table(runs))
    if findings := [Finding(**record) for record in cohort.provenance.get("account", ())]:
        blocks.append(_account(findings, study.warnings))
        files["account"] = pd.DataFrame(findings)
    blocks += _exclusions(cohort)
    if cohort.provenance.notes:
        blocks.append(Text("Notes on the input", "heading"))
        blocks += [Text(str(note), "note") for note in cohort.provenance.notes]
    files = {name: table for name, table in files.items() if len(table)}
    return Section("quality", "Data quality", f"{moved} {excluded}", blocks, files)


def _motion(runs: pd.DataFrame) -> tuple[str, list[Text]]:
    """Name those with a run that moved much, or far more than this cohort's others did."""
    motion = runs["mean_fd"].dropna().astype(float)
    if motion.empty:
        return "These series come with no record of motion, so check it where they were made.", []
    low, high = motion.quantile([0.25, 0.75])
    limit = round(float(np.clip(high + 1.5 * (high - low), _LITTLE_MOTION, _MUCH_MOTION)), 2)
    worst = motion.groupby(runs["subject"]).max().sort_values(ascending=False, kind="stable")
    rule = f"a mean framewise displacement above {limit:g} mm"
    if (movers := worst[worst > limit]).empty:
        return f"Nobody is known to have moved much: no run has {rule}.", []
    named = [f"{subject} ({mm:.2f} mm)" for subject, mm in movers.items()]
    advice = (
        f"They have a run with {rule}. That limit marks outliers in this cohort, and is kept "
        f"between {_LITTLE_MOTION} and {_MUCH_MOTION} mm. Check that your conclusions hold without "
        "them, or censor their worst volumes with `--fd-thresh`, and add `mean_fd` to any formula."
    )
    if len(named) > _MOST_NAMED:
        advice += f" The others are {some(named[_MOST_NAMED:], MOST_ROWS)}."
    lead = f"{count(len(movers), 'subject')} moved much: {some(named, _MOST_NAMED)}."
    return lead, [Text(advice, "caution")]


def _measures(runs: pd.DataFrame) -> Iterator[Block]:
    sentences, charts = [], []
    for column, (name, label, spec) in _MEASURES.items():
        values = runs[column].dropna().to_numpy(float)
        if not len(values):
            if column != "mean_fd":  # which the section's first sentence covers
                sentences.append(f"{name} is not recorded for these series.")
        elif column == "censored" and not values.any():
            sentences.append("No volume is marked as censored.")
        elif np.ptp(values) < 1e-9:
            sentences.append(f"{label}: {values[0]:{spec}} in every run.")
        else:
            sentences.append(
                f"{label}: median {np.median(values):{spec}}, from {values.min():{spec}} "
                f"to {values.max():{spec}}."
            )
            charts.append(histogram(name.lower(), name, values, label, "Runs"))
    yield Text(" ".join(sentences))
    if charts:
        yield Charts(charts)


def _run_table(runs: pd.DataFrame) -> Table:
    note = cut_note(len(runs), "with the most motion and censoring")
    runs = runs.sort_values(["mean_fd", "censored"], ascending=False).head(MOST_ROWS)
    columns = [words("Subject", runs["subject"])]
    if runs["run"].fillna("").astype(bool).any():
        columns.append(words("Run", runs["run"]))
    columns.append(numbers("Volumes", runs["n_volumes"], ".0f"))
    columns += [
        numbers(label, runs[column], spec)
        for column, (_, label, spec) in _MEASURES.items()
        if runs[column].notna().any()
    ]
    return Table("run-table", "Each run", columns, "quality", note, folded=True)


def _account(findings: list[Finding], warnings: Sequence[str]) -> Table:
    grounds = [
        Cell("Assumed: see the warning at the top.", "prose poor")
        if f"{finding.decision}. {finding.evidence}" in warnings
        else Cell(finding.grounds, "prose advice" + " poor" * (finding.basis == "assumed"))
        for finding in findings
    ]
    columns = [
        words("Question", [finding.topic for finding in findings]),
        words("Read as", [finding.decision for finding in findings], "prose"),
        Column("Evidence", grounds),
    ]
    return Table("account-table", "What was read", columns, "account")


def _exclusions(cohort: Cohort) -> Iterator[Block]:
    if len(shown := cohort.exclusions.head(MOST_ROWS)):
        columns = [
            words("Name", shown["name"]),
            words("Kind", shown["kind"]),
            words("Reason", shown["reason"], "prose"),
        ]
        note = cut_note(len(cohort.exclusions), "that come first")
        yield Table("exclusion-table", "Exclusions", columns, "exclusions", note)
