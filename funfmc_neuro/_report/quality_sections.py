"""How far the fit and the data can be trusted: the report's first answer, and its last sections."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._atlas.cluster_names import FAMILIES
from .._cohort.provenance import Finding
from .._drawing.canvas import MUTED
from .._drawing.colours import ACCENT
from .._engine.checks import Check, replicating
from .._support.files import without_folders
from .._support.wording import count, join_words, some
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
    described,
    histogram,
    numbers,
    words,
)
from .methods import describe_excluded
from .privacy import Privacy
from .study import Study, accepted_checks

_STYLES = {"Fine": "good", "Check": "poor"}

# Each measure's name, axis label and format.
_MEASURES = {
    "mean_fd": ("Motion", "Mean framewise displacement (mm)", ".2f"),
    "censored": ("Censoring", "Censored volumes (%)", ".1f"),
    "scale": ("Units", "Typical SD of a parcel, as read", ".3g"),
    "gain_spread": ("Gains", "Spread of the parcels' log gains", ".2f"),
    "coverage": ("Coverage", "Least covered parcel (%)", ".0f"),
}
# Rules of thumb: much in any cohort, and too little to name even in a very still one.
_MUCH_MOTION, _LITTLE_MOTION = 0.5, 0.2  # mm
_MOST_NAMED = 12


# What the report says first: how many clusters, and whether they are reproducible.


def state_answer(study: Study) -> dict[str, Any]:
    """Give the sentences and figures at the head of the report."""
    result, checks = study.result, study.result.checks
    check = checks["reproducibility"]
    verdict = _verdict_on_clusters(result.fit.reproducibility, check)
    is_good = not np.isnan(check.value) and not (check.failed and check.warns)
    if not check.failed and "replicates" in checks and checks["replicates"].failed:
        verdict += " The weakest only just is, so intervals can be too narrow."
    clusters = pd.DataFrame(
        {
            "name": result.cluster_names,
            "family": result.cluster_families,
            "tentative": result.fit.is_tentative,
        }
    )
    clusters["number"] = clusters.index + 1
    families = list(dict.fromkeys([*FAMILIES, *result.cluster_families]))
    order = np.argsort([families.index(own) for own in clusters["family"]], kind="stable")
    accepted = accepted_checks(result, study.cohort)
    why = result.method.explain_choice(result.fit)
    if result.chose_k and result.method_that_ran.keeps_tentative:
        why += (
            " It keeps each cluster that halves of the subjects vouch for, up to `--max-clusters`, "
            "so that option sets how fine they are."
        )
    return {
        "headline": f"{count(result.fit.n_clusters, 'cluster')} in {study.result.headcount}",
        "verdict": verdict,
        "is_good": is_good,
        "clusters": clusters.iloc[order].to_dict("records"),
        "method": f"The “{result.fit.method}” method ran. {why}",
        "accepted": {name: study.privacy.text(evidence) for name, evidence in accepted.items()},
        "facts": _facts(study),
    }


def _verdict_on_clusters(scores: np.ndarray, check: Check) -> str:
    if np.isnan(check.value):
        return "There are too few subjects to split in half, so replication is not known."
    passed, where = int((scores >= check.mark).sum()), "reproducible between halves of the subjects"
    if len(scores) == 1:
        return f"It {'is' if passed else 'is not'} {where}."
    if passed == len(scores):
        return f"Every cluster is {where}."
    if passed == 0:
        return f"No cluster is {where}."
    weak = len(scores) - passed
    return (
        f"{passed} {'is' if passed == 1 else 'are'} {where}, and {weak} "
        f"{'is' if weak == 1 else 'are'} tentative."
    )


def _facts(study: Study) -> dict[str, str]:
    model, cohort = study.model, study.cohort
    n_parcels, n_kept = len(model.loadings_), len(study.result.kept)
    facts = {
        "Method": study.result.fit.method,
        "Parcels": f"{n_kept:,} of {n_parcels:,}" if n_kept < n_parcels else f"{n_parcels:,}",
        "Time points" if study.result.is_locked else "Most time points": f"{model.n_times_:,}",
    }
    if model.atlas_ is not None:
        facts["Atlas"] = model.atlas_.name
    if cohort is not None:
        made = {"Task": cohort.provenance.task, "Denoising": cohort.provenance.denoise_strategy}
        facts |= {title: text for title, text in made.items() if text}
        facts["Excluded"] = describe_excluded(cohort) or "Nobody"
    return {title: without_folders(text) for title, text in facts.items()}


# The table of checks, each with its verdict and what to do about it, and how the fit was chosen.


def diagnostics(study: Study) -> Section:
    """Show each check, and draw how the fit was chosen."""
    rows = study.result.checks
    if (weakest := rows["reproducibility"]).failed and not weakest.warns:
        rows["reproducibility"] = replace(weakest, passed=None)  # A few tentative ones are usual.
    checks = pd.DataFrame([_in_words(check) for check in rows.values()])
    failed = [f"“{name}”" for name in checks["name"][checks["verdict"] == "Check"]]
    unknown = int((checks["verdict"] == "Not known").sum())
    lead = f"Of {len(checks)} checks of the fit, "
    if failed:
        verb = "needs" if len(failed) == 1 else "need"
        lead += f"{len(failed)} {verb} your attention: {join_words(failed)}."
    else:
        lead += "none gives cause for concern."
    if unknown:
        lead += f" {unknown} could not be made."
    columns = [
        words("Check", checks["name"]),
        Column("Verdict", [Cell(own, _STYLES.get(own, "")) for own in checks["verdict"]]),
        words("Value", checks["value"]),
        words("What it means", checks["meaning"], "prose"),
        words("What to do", checks["action"], "prose advice"),
    ]
    blocks: list[Block] = [Table("diagnostic-table", "Each check", columns, "checks")]
    files = {"checks": checks.assign(action=checks["action"].str.replace("`", ""))}
    files["diagnostics"] = study.table("diagnostics")
    if (curve := study.table("selection")).empty:
        absent = "There is no selection curve, since nothing was chosen by splitting the subjects."
        blocks += [Charts([*_charts(study)]), Text(absent, "note")]
    else:
        blocks.append(Charts([*_selection(study, curve), *_charts(study)]))
        files["selection"] = curve
    return Section("selection", "Diagnostics", lead, blocks, files)


def _verdict(check: Check) -> str:
    if np.isnan(check.value):
        return "Not known"
    if check.passed is None:
        return "Usual"
    return "Check" if check.failed else "Fine"


def _in_words(check: Check) -> dict[str, str]:
    verdict = _verdict(check)
    actions = {"Fine": "Nothing.", "Not known": "Add subjects, so that it can be measured."}
    return {
        "name": check.title,
        "value": "n/a" if np.isnan(check.value) else check.shown.replace("-", "−"),
        "verdict": verdict,
        "meaning": check.meaning,
        "action": actions.get(verdict, check.remedy or "Nothing."),
    }


def _selection(study: Study, curve: pd.DataFrame) -> Iterator[Chart]:
    model = study.model
    option = study.result.method.searched_option
    fitted = Mark("x-rule", x=[getattr(model, f"{option}_")], colour=ACCENT, label="Fitted")
    if not study.result.chose_k:
        for column, label in [("loss", "Median loss"), ("n_clusters", "Median number of clusters")]:
            marks = [Mark(kind, curve[option], curve[column]) for kind in ("line", "points")]
            axes = Axis(option), Axis(label)
            yield Chart(f"selection_{column}", f"Choice of {option}", *axes, [*marks, fitted])
    elif study.result.method_that_ran.keeps_tentative:
        k, needed = curve["n_clusters"], study.result.method_that_ran.mark_for_k
        marks = [Mark("y-rule", y=[needed], colour=MUTED, label=f"Tentative under {needed}")]
        for column, label in [("mean_reproducibility", "Mean"), ("reproducibility", "Weakest")]:
            marks.append(Mark("line", k, curve[column]))
            marks.append(Mark("points", k, curve[column], label=label, hollow=label != "Mean"))
        axes = Axis("Number of clusters", whole=True), Axis("Reproducibility", [0, 1])
        yield Chart("selection", "How reproducible is each resolution?", *axes, marks)
    else:
        k, scores = curve["n_clusters"], curve["reproducibility"]
        needed = study.result.method_that_ran.mark_for_k
        passed = replicating(scores, curve["pure_covariance_z"], needed)
        marks = [
            Mark("y-rule", y=[needed], colour=MUTED, label=f"Needed: {needed}"),
            fitted,
            Mark("line", k, scores),
            Mark("points", k[passed], scores[passed], label="Replicates"),
            Mark("points", k[~passed], scores[~passed], label="Does not", hollow=True),
        ]
        if "se" in curve:
            ends = scores - curve["se"], scores + curve["se"]
            marks.insert(0, Mark("band", k, None, *ends, label="± 1 standard error"))
        axes = Axis("Number of clusters", whole=True), Axis("Weakest reproducibility", [0, 1])
        yield Chart("selection", "Which numbers of clusters replicate?", *axes, marks)


def _charts(study: Study) -> Iterator[Chart]:
    model = study.model
    is_pure = study.table("loadings")["pure"].to_numpy() > 0
    if not np.isnan(model.reproducibility_).all():
        index, frequency = model.parcels_["index"].to_numpy(), model.pure_frequency_
        marks = [
            Mark("points", index[~is_pure], frequency[~is_pure], label="Not pure"),
            Mark("points", index[is_pure], frequency[is_pure], colour=ACCENT, label="Pure"),
        ]
        axes = Axis("Parcel", whole=True), Axis("Share of fits to a half", [0, 1])
        yield Chart("pure_parcels", "Are the same parcels pure each time?", *axes, marks)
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
    privacy, measured = study.privacy, cohort.quality.reset_index(drop=True)
    recorded = ["subject", "run", "n_volumes", "n_censored", "min_coverage"]
    runs = measured.reindex(columns=[*recorded, *_MEASURES])
    runs["censored"] = 100 * runs["n_censored"] / runs["n_volumes"]
    runs["coverage"] = 100 * runs["min_coverage"]
    moved, advice = _motion(runs, "session" if cohort.split_sessions else "subject", privacy)
    blocks: list[Block] = [*advice, *_measures(runs)]
    files = {"exclusions": privacy.exclusions(cohort.exclusions)}
    if not privacy.names_people:
        why = "This page names nobody, since everyone in it is known to meet `--where`."
        blocks.append(Text(f"{why} The tables in the output folder have the names.", "note"))
    elif len(runs):
        blocks.append(_run_table(runs))
        files["quality"] = measured
    if findings := [Finding(**record) for record in cohort.provenance.get("account", ())]:
        files["account"] = pd.DataFrame(findings).map(privacy.text)
        blocks.append(_account(findings, privacy))
    if study.extras.columns:
        blocks.append(described("column-table", study.extras.columns))
    blocks += _exclusions(files["exclusions"])
    if cohort.provenance.notes:
        blocks.append(Text("Notes on the input", "heading"))
        blocks += [Text(privacy.text(note), "note") for note in cohort.provenance.notes]
    excluded = f"Excluded: {who}." if (who := describe_excluded(cohort)) else "Nobody was excluded."
    return Section("quality", "Data quality", f"{moved} {excluded}", blocks, files)


def _motion(runs: pd.DataFrame, unit: str, privacy: Privacy) -> tuple[str, list[Text]]:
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
    who = f": {some(named, _MOST_NAMED)}" if privacy.names_people else ""
    lead = f"{count(len(movers), unit)} moved much{who}."
    return lead, [Text(advice, "caution")]


def _measures(runs: pd.DataFrame) -> Iterator[Block]:
    sentences, charts = [], []
    for column, (name, label, spec) in _MEASURES.items():
        values = runs[column].dropna().to_numpy(float)
        if not len(values):
            if column in ("censored", "coverage"):  # The section's lead covers motion.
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
    return Table("run-table", "Each run", columns, "quality", note, True, runs.index)


def _account(findings: list[Finding], privacy: Privacy) -> Table:
    styles = ["prose advice poor" if own.basis == "assumed" else "prose advice" for own in findings]
    grounds = [privacy.text(finding.grounds) for finding in findings]
    columns = [
        words("Question", [finding.topic for finding in findings]),
        words("Read as", [privacy.text(finding.decision) for finding in findings], "prose"),
        Column("Evidence", list(map(Cell, grounds, styles))),
    ]
    return Table("account-table", "What was read", columns, "account")


def _exclusions(table: pd.DataFrame) -> Iterator[Block]:
    if len(shown := table.head(MOST_ROWS)):
        columns = [
            words("Name", shown["name"]),
            words("Kind", shown["kind"]),
            words("Reason", shown["reason"], "prose"),
        ]
        note = cut_note(len(table), "that come first")
        yield Table("exclusion-table", "Exclusions", columns, "exclusions", note)
