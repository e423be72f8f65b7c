"""The sections on how far the fit and the data can be trusted."""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from .._cohort.cohort import Cohort
from .._cohort.provenance import Finding
from .._drawing.canvas import MUTED
from .._drawing.colours import ACCENT
from .._engine.clusters import BEYOND_CHANCE, REPRODUCIBLE
from .._engine.covariance import TARGET_SHARE
from .._engine.stable import REPLICATES
from .._model.diagnostics import ILL_CONDITIONED
from .._support.wording import count, join_words, some, were
from .blocks import (
    MOST_ROWS,
    Axis,
    Block,
    Cell,
    Chart,
    Charts,
    Column,
    Mark,
    Section,
    Table,
    Text,
    cut_note,
    histogram,
    number,
    numbers,
    round_score,
    words,
)
from .study import Study, searched_for_k

_LEAST_EXPLAINED = 0.5  # a rule of thumb
_STYLES = {"Fine": "good", "Check": "poor"}
_FEWER = "Fit fewer clusters (`--n-clusters`), or add subjects."
_USE_DEFAULT = "Fit again with the default method (`--method stable`)."

# Each measure's name, axis label and format.
_MEASURES = {
    "mean_fd": ("Motion", "Mean framewise displacement (mm)", ".2f"),
    "censored": ("Censoring", "Censored volumes (%)", ".1f"),
    "coverage": ("Coverage", "Least covered parcel (%)", ".0f"),
}
# Rules of thumb: much in any cohort, and too little to name even in a very still one.
_MUCH_MOTION, _LITTLE_MOTION = 0.5, 0.2  # mm
_MOST_NAMED = 12


# How far the fit can be trusted: each check with a verdict, and what to do about it.


class Check(NamedTuple):
    """One diagnostic in plain words."""

    name: str
    value: str
    verdict: Literal["Fine", "Check", "Usual", "Not known"]
    meaning: str
    action: str


def diagnostics(study: Study) -> Section:
    """Judge each diagnostic, and draw how the fit was chosen."""
    checks = pd.DataFrame(list(checks_of(study)))
    failed = [name.lower() for name in checks["name"][checks["verdict"] == "Check"]]
    unknown = int((checks["verdict"] == "Not known").sum())
    lead = f"Of {len(checks)} checks of the fit, "
    if failed:
        lead += (
            f"{len(failed)} need{'s' * (len(failed) == 1)} your attention: {join_words(failed)}."
        )
    else:
        lead += "none gives cause for concern."
    lead += f" {unknown} could not be made." * bool(unknown)
    columns = [
        words("Check", checks["name"]),
        Column("Verdict", [Cell(own, _STYLES.get(own, "")) for own in checks["verdict"]]),
        words("Value", checks["value"]),
        words("What it means", checks["meaning"], "prose"),
        words("What to do", checks["action"], "prose advice"),
    ]
    blocks: list[Block] = [
        Table("diagnostic-table", "Each check", columns, "checks"),
        Charts([*_selection(study), *_charts(study)]),
    ]
    files = {"checks": checks.assign(action=checks["action"].str.replace("`", ""))}
    files["diagnostics"] = study.table("diagnostics")
    if study.table("selection").empty:
        absent = "There is no selection curve, since nothing was chosen by splitting the subjects."
        blocks.append(Text(absent, "note"))
    else:
        files["selection"] = study.table("selection")
    return Section("selection", "Diagnostics", lead, blocks, files)


def checks_of(study: Study) -> Iterator[Check]:
    """Put each row of the table of diagnostics into words."""
    table = study.table("diagnostics")
    values = dict(zip(table["diagnostic"], table["value"], strict=True))
    yield from _of_the_clusters(study, values)
    yield from _of_the_assumptions(study, values)
    yield from _of_the_settings(study, values)


def _judge(name: str, value: float, spec: str, passed: bool, meaning: str, remedy: str) -> Check:
    if np.isnan(value):
        return Check(name, "n/a", "Not known", meaning, "Add subjects, so that it can be measured.")
    verdict, action = ("Fine", "Nothing.") if passed else ("Check", remedy)
    return Check(name, number(value, spec), verdict, meaning, action)  # type: ignore[arg-type]


def _of_the_clusters(study: Study, values: dict[str, float]) -> Iterator[Check]:
    result, model = study.result, study.model
    searched = searched_for_k(model)
    yield _judge(
        "Number of clusters",
        values["n_clusters"],
        ".0f",
        not (searched and any(result.method.cautions(result.fit))),
        "The largest number at which every cluster replicates."
        if searched
        else "It follows from your settings, or from the tolerance below.",
        "Another number might have been chosen: see the warning at the top. Check in the explorer "
        "that your conclusions hold at the others that replicate.",
    )
    weakest = values["min_reproducibility"]
    needed = REPLICATES if result.fit.errors_include_search else REPRODUCIBLE
    yield _judge(
        "Replication of the weakest cluster",
        round_score(weakest),
        ".2f",
        weakest >= needed,
        f"How alike it is in two halves of the subjects, from 0 to 1. It should reach {needed}.",
        f"Do not interpret the weak clusters. {_FEWER if model.delta_ is None else _USE_DEFAULT}",
    )
    if (evidence := values.get("pure_covariance_z")) is not None:
        yield _judge(
            "Pure parcels move together",
            evidence,
            ".1f",
            evidence >= BEYOND_CHANCE,
            "How far the weakest cluster's pure parcels covary beyond chance, in standard "
            f"deviations. It should reach {BEYOND_CHANCE}.",
            f"A cluster may be only noise. {_FEWER}",
        )
    yield _judge(
        "Prediction of new subjects",
        values["heldout_explained"],
        ".0%",
        values["heldout_explained"] >= _LEAST_EXPLAINED,
        "The share of the covariance between parcels, in half of the subjects, that a fit to the "
        f"other half predicts. As a rule of thumb it should reach {_LEAST_EXPLAINED:.0%}.",
        "The clusters leave much undescribed, or the data are noisy. Say so when you report them, "
        "check the denoising, or add subjects.",
    )


def _of_the_assumptions(study: Study, values: dict[str, float]) -> Iterator[Check]:
    yield _judge(
        "Clusters are distinct",
        values["separation"],
        ".2g",
        values["separation"] > 0,
        "How much more each cluster varies on its own than along with any other. The model "
        "assumes that this is above 0.",
        f"Two clusters may be one, so read them together. {_FEWER}",
    )
    yield _judge(
        "Loadings are steady",
        values["condition_number"],
        ",.1f",
        values["condition_number"] <= ILL_CONDITIONED,
        "How much noise can be magnified in the loadings, which is much when one cluster is nearly "
        f"a mix of the others. It should stay under {ILL_CONDITIONED}.",
        "Fit fewer clusters (`--n-clusters`), and avoid global signal regression.",
    )
    n_above = int(values["n_rows_above_one"])
    yield Check(
        "Loadings sum to at most 1",
        f"{n_above:,} above",
        "Usual" if n_above else "Fine",
        "The model assumes that no parcel's loadings, without their signs, sum above 1. Noise and "
        f"real brains both break this. The largest sum is {values['max_row_sum']:.2f}.",
        "Read a loading as a strength, and not as a share of the parcel."
        if n_above
        else "Nothing.",
    )
    if (share := values.get("self_product_share")) is not None:
        result = study.result
        yield _judge(
            "Bias of the published method",
            values.get("self_product_bias", share),
            ".2g",
            not any(result.method.cautions(result.fit)),
            "The loadings' typical bias, in standard errors. It comes from each subject's product "
            f"with itself, which makes up {share:.0%} of what they are solved from.",
            f"Do not rely on the tests. {_USE_DEFAULT}",
        )


def _of_the_settings(study: Study, values: dict[str, float]) -> Iterator[Check]:
    is_smoothed = values["n_basis"] < max(study.result.run_lengths)
    smoothing = f"Each run was smoothed to {values['n_basis']:.0f} curves (B-splines)."
    yield _judge(
        "Signal kept by smoothing",
        values["basis_share"],
        ".0%",
        values["basis_share"] >= TARGET_SHARE - 1e-9,
        f"{smoothing} That should keep {TARGET_SHARE:.0%} of the covariance between parcels."
        if is_smoothed
        else "The series were not smoothed in time.",
        "The clusters describe only the slowest fluctuations. Raise `--n-basis`, or leave it to "
        "the default method.",
    )
    if whitening := values.get("prewhitening"):
        meaning = "The share of each volume that was taken from the next, since noise lingers."
        yield Check("Whitening of the noise", number(whitening), "Usual", meaning, "Nothing.")
    if (delta := values.get("delta")) is not None:
        meaning = "How far two parcels' covariances may differ for both to count as pure (δ)."
        action = "Try others with `--delta`, to see whether the clusters hold."
        yield Check("Tolerance", number(delta, ".3g"), "Usual", meaning, action)


def _selection(study: Study) -> Iterator[Chart]:
    curve, model = study.table("selection"), study.model
    if "delta" in curve:
        fitted = Mark("x-rule", x=[model.delta_ or 0], colour=ACCENT, label="Fitted")
        for column, label in [("loss", "Median loss"), ("n_clusters", "Median number of clusters")]:
            marks = [Mark(kind, curve["delta"], curve[column]) for kind in ("line", "points")]
            axes = Axis("Tolerance δ"), Axis(label)
            yield Chart(f"selection_{column}", "Choice of the tolerance", *axes, [*marks, fitted])
    elif not curve.empty:
        k, scores = curve["n_clusters"], curve["reproducibility"]
        # The first release's curves lack some columns, and met a lower line.
        needed = REPLICATES if "replicates" in curve else REPRODUCIBLE
        is_sound = (scores >= needed) & (curve["pure_covariance_z"] >= BEYOND_CHANCE)
        passed = curve.get("replicates", is_sound).astype(bool)
        marks = [
            Mark("y-rule", y=[needed], colour=MUTED, label=f"Needed: {needed}"),
            Mark("x-rule", x=[model.n_clusters_], colour=ACCENT, label="Fitted"),
            Mark("line", k, scores),
            Mark("points", k[passed], scores[passed], label="Replicates"),
            Mark("points", k[~passed], scores[~passed], label="Does not", hollow=True),
        ]
        if "se" in curve:
            ends = scores - curve["se"], scores + curve["se"]
            marks.insert(0, Mark("band", k, None, *ends, label="± 1 standard error"))
        axes = Axis("Number of clusters", whole=True), Axis("Weakest reproducibility", [0, 1])
        yield Chart("selection", "How many clusters replicate?", *axes, marks)


def _charts(study: Study) -> Iterator[Chart]:
    model = study.model
    is_pure = study.table("loadings")["pure"].to_numpy() > 0
    if not np.isnan(model.reproducibility_).all():
        index, frequency = model.parcels_["index"].to_numpy(), model.pure_frequency_
        yield Chart(
            "pure_parcels",
            "Are the same parcels pure each time?",
            Axis("Parcel", whole=True),
            Axis("Share of fits to a half", [0, 1]),
            [
                Mark("points", index[~is_pure], frequency[~is_pure], label="Not pure"),
                Mark(
                    "points",
                    index[is_pure],
                    frequency[is_pure],
                    colour=ACCENT,
                    label="Pure in the fit",
                ),
            ],
        )
    sums = np.abs(model.loadings_[~is_pure]).sum(axis=1)
    if np.isfinite(sums).any():
        bound = Mark("x-rule", x=[1], colour=ACCENT, label="The model's bound")
        x, y = "Sum of loadings, without signs", "Parcels that are not pure"
        yield histogram("loading_sums", "Do loadings sum to at most 1?", sums, x, y, bound)


# What was read, and motion, censoring, coverage and exclusions.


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
