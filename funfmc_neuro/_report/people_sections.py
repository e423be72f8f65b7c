"""The sections on what people share over time, and on how well the clusters describe each."""

import zlib
from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._atlas.naming import capitalised
from .._cohort.run_store import SD_PER_MAD
from .._cohort.subjects import ID_COLUMN, person_and_session
from .._drawing.canvas import MUTED
from .._drawing.colours import ACCENT, LINE
from .._support.wording import count, some
from .blocks import (
    MOST_ROWS,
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
    Widget,
    cut_note,
    histogram,
    interval_name,
    matrix,
    number,
    numbers,
    out_of,
    span,
    span_of,
    words,
)
from .study import Study

_ISC = {"Intersubject correlation": "isc"}
_CLOCKS = {"time": "Time (s)", "volume": "Volume"}
_NO_RESPONSE = "No cluster responds to any event beyond chance"
_FAR = 3.5  # robust standard deviations below the median fit (Iglewicz and Hoaglin's rule)
_LEAST_GAP = 0.1  # below it, or a cohort that is very alike would have outliers
_MOST_LOADINGS = 600_000  # of single people, each of which costs a byte
_MOST_UNNAMED = 12
_STEP = 0.01  # to which those are rounded


def time_courses(study: Study) -> Section | None:
    """Draw each cluster's response to the film, and say how far people share it."""
    shared = study.extras.shared_response
    if shared is None:
        return None
    isc, level = shared.isc, interval_name(shared.alpha)
    courses = shared.time_courses.sort_values(["cluster", "volume"], ignore_index=True)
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
        lead += (
            " A film or a task nearly always drives some, so suspect the timing: it may have begun "
            "at other volumes for different people. If they were at rest, use `--timing free`."
        )
    top = shared.parcels.iloc[shared.parcels["isc"].argmax()]
    title = "How alike two people's series are"
    rows = (0, len(shared.parcels))
    layer = Layer("isc", title, "Intersubject correlation", "parcelisc", "isc", rows, level)
    between = "Correlation of one person's cluster with another person's"
    blocks: list[Block] = [
        Text(
            "The correlation between two unrelated people is also the share of one person's time "
            "course that the film or task drives. Among parcels it is highest in "
            f"{study.region(top['index'])}, at {number(top['isc'])}."
        ),
        Pictures([Picture("isc", 1, shared.alpha)]),
        Tests("isc-table", "In each cluster", "isc", _ISC, level),
        Tests(
            "parcel-isc", "In each parcel", "parcelisc", _ISC, level, maps="parcelisc", folded=True
        ),
        Charts([matrix(study, "isfc", between, shared.isfc, "isfc", "Correlation")], wide=True),
        Text("The response over time", "heading"),
        Text(
            "Each curve is the mean over people, in standard deviations of one person's time "
            f"course, and the band is its {level}."
        ),
        Widget("zoom"),
    ]
    files = {
        "isc": isc,
        "parcelisc": shared.parcels,
        "isfc": shared.isfc,
        "sharedresponse": courses,
    }
    clock = "time" if courses["time"].notna().all() else "volume"
    if (regressors := study.extras.regressors) is not None:
        times = courses[clock][: len(regressors)]
        files["regressors"] = pd.concat([times, regressors.reset_index(drop=True)], axis=1)
        blocks.append(Charts(list(_regressors(regressors, times)), wide=True))
    blocks.append(Charts(list(_courses(study, courses, clock, level)), wide=True))
    findings = [Finding("Shared response", lead, "time-courses")]
    title = "What people share over time"
    return Section("time-courses", title, lead, blocks, files, [layer], "Time courses", findings)


def _regressors(regressors: pd.DataFrame, times: pd.Series) -> Iterator[Chart]:
    for at, (name, values) in enumerate(regressors.items(), 1):
        axes = Axis(_CLOCKS[str(times.name)]), Axis("Expected response")
        marks = [Mark("line", times, values, colour=ACCENT)]
        yield Chart(f"regressor-{at}", f"The event “{name}”", *axes, marks, ("regressors", 0))


def _courses(study: Study, table: pd.DataFrame, clock: str, level: str) -> Iterator[Chart]:
    y = Axis("Response, in SDs", span_of(table["mean"], table["ci_low"], table["ci_high"]))
    for cluster in table["cluster"].unique():
        own = table[table["cluster"] == cluster]
        starts = own[clock][np.diff(own["run"], prepend=own["run"].iloc[0]) > 0]
        marks = [
            Mark("y-rule", y=[0], colour=MUTED),
            Mark("band", own[clock], low=own["ci_low"], high=own["ci_high"], label=level),
            Mark("line", own[clock], own["mean"], label="Mean"),
            Mark("x-rule", x=starts, colour=MUTED, label="New run"),
        ]
        title, source = capitalised(study.cluster(cluster)), ("sharedresponse", own.index[0])
        yield Chart(f"timecourse_cluster-{cluster}", title, Axis(_CLOCKS[clock]), y, marks, source)


def events(study: Study) -> Section | None:
    """Say which clusters follow each event or feature of the film."""
    table = study.extras.event_responses
    if table is None:
        return None
    level, table = interval_name(table.attrs.get("alpha")), table.reset_index(drop=True)
    found = table[table["significant"]]
    followed = out_of(found["event"].nunique(), table["event"].nunique(), "event")
    lead = f"Some cluster responds beyond chance to {followed}" if len(found) else _NO_RESPONSE
    if len(found):
        largest = found.sort_values("estimate", key=abs, ascending=False).drop_duplicates("event")
        responses = [
            f"“{event}” {'raises' if by > 0 else 'lowers'} {study.cluster(k)} by {abs(by):.2f} SD"
            for event, k, by in largest[["event", "cluster", "estimate"]].to_numpy()
        ]
        lead += f": {some(responses)}"
    about = (
        "A response is in standard deviations of a person's time course, for one SD of the event's "
        "regressor. Everyone saw the same film, so an interval over people can leave out zero for "
        "a made-up event too. Go by q, which sets the event against its own shifts in time."
    )
    x = Axis(f"Response, with its {level}", span_of(table["ci_low"], table["ci_high"]))
    y, charts = Axis(names=study.labels(table["cluster"].unique())), []
    for at, (event, rows) in enumerate(table.groupby("event", sort=False), 1):
        marks = [Mark("x-rule", x=[0], colour=MUTED)]
        for is_found, own in rows.groupby("significant"):
            style = (LINE, "Significant") if is_found else (MUTED, "Not significant")
            ends = own["ci_low"], own["ci_high"]
            marks.append(Mark("whiskers", own["estimate"], own["cluster"] - 1, *ends, *style))
        null = "" if rows["significant"].any() else ": no cluster clearly follows it"
        charts.append(Chart(f"event-{at}", f"“{event}”{null}", x, y, marks))
    values, names = {"Response": "estimate"}, {"Event": "event"}
    tests = Tests("event-table", "Each response", "eventresponses", values, level, names)
    blocks: list[Block] = [Text(about), Charts(charts), tests]
    findings = [Finding("Events", f"{lead}.", "events")]
    return Section(
        "events", "Events", f"{lead}.", blocks, {"eventresponses": table}, findings=findings
    )


def people(study: Study) -> Section | None:
    """Say how well the clusters fit each person, and name any whom they fit far worse."""
    table, privacy = study.extras.subject_table, study.privacy
    if table is None or table["fit"].isna().all():
        return None
    table = table if ID_COLUMN in table else table.rename_axis(ID_COLUMN).reset_index()
    table = table.reset_index(drop=True)
    names = table[ID_COLUMN].astype(str)
    parts = pd.DataFrame(map(person_and_session, names), columns=[ID_COLUMN, "session"])
    if "session" not in table and parts["session"].any():
        table = pd.concat([parts, table.drop(columns=ID_COLUMN)], axis=1)
    unit = "session" if "session" in table else "person"
    if unit == "session":
        names = table[ID_COLUMN].astype(str) + ", session " + table["session"].astype(str)
    fit = table["fit"]
    gaps = fit.median() - fit
    far = fit[gaps > max(_FAR * SD_PER_MAD * gaps.abs().median(), _LEAST_GAP)].sort_values()
    lead = f"In a typical {unit} the clusters explain {fit.median():.0%} of the covariance"
    if far.empty:
        lead += f" between parcels. No {unit} lies far below the rest."
    else:
        named = [f"{names[row]} ({share:.0%})" for row, share in far.items()]
        where = some(named, 5) if privacy.names_people else count(len(far), "case")
        lead += f" between parcels, but far less in {where}. Check their registration and motion."
    counted, noise = "People" if unit == "person" else "Sessions", 100 * table["noise_share"]
    charts = [
        histogram("fit", f"Fit to each {unit}", 100 * fit, "Covariance explained (%)", counted),
        histogram("noise", f"Noise in each {unit}", noise, "Variance left (%)", counted),
    ]
    if (shared := study.extras.shared_response) is not None and len(shared.people) == len(table):
        # In full, these could be set against a term's effect on synchrony.
        table["isc"], label = (
            shared.people["isc"].to_numpy().round(2),
            "Correlation with the others",
        )
        charts.append(histogram("isc", "Following the film", shared.people["isc"], label, counted))
    blocks: list[Block] = [*_beside_the_group(study, table, names), Charts(charts)]
    if not privacy.names_people:
        return Section("people", f"Each {unit}", lead, blocks, link="People")

    note = cut_note(len(table), "that are explained least")
    if privacy.names_measures:
        note += (
            " The TSV adds each person's correlations between clusters, and each cluster's "
            "amplitude: how widely its time course swings in that person."
        )
    else:
        table = table.filter([ID_COLUMN, "session", "noise_share", "fit", "isc"])
    shown = table.sort_values("fit", kind="stable", na_position="first").head(MOST_ROWS)
    columns = [
        words("Person", shown[ID_COLUMN]),
        *([words("Session", shown["session"])] if "session" in shown else []),
        numbers("Covariance explained", shown["fit"], ".0%"),
        numbers("Variance left as noise", shown["noise_share"], ".0%"),
        *([numbers("Correlation with the others", shown["isc"])] if "isc" in shown else []),
    ]
    title = f"Each {unit}"
    blocks.append(Table("subject-table", title, columns, "subjects", note, True, shown.index))
    return Section("people", title, lead, blocks, {"subjects": table}, link="People")


def _beside_the_group(study: Study, table: pd.DataFrame, names: pd.Series) -> Iterator[Block]:
    """Offer as many people's own maps as there is room for, by name if that tells nothing."""
    if study.extras.best_loadings is None:
        return
    group, known = study.result.loadings, table.dropna(subset="fit")
    room = max(_MOST_LOADINGS // group.size, 1)
    about = (
        "A person's map is drawn toward the group's as far as their scan is noisy. One scan cannot "
        "tell a lasting trait from that day's state."
    )
    if study.privacy.names_measures:
        ranks = np.unique(np.linspace(0, len(known) - 1, room).round().astype(int))
        rows = np.sort(known.sort_values("fit", kind="stable").index[ranks])
        labels, linked = list(names[rows]), rows
        if len(rows) < len(known):
            about += f" This page has room for {len(rows):,}, from the best fitted to the worst."
    else:
        # The choice and the order follow from values that the page does not hold.
        secrets = known.filter(regex="^(amplitude|correlation)_").to_numpy(float)
        lots = np.argsort([zlib.crc32(own.tobytes()) for own in secrets])
        rows, linked = known.index[lots[: min(room, _MOST_UNNAMED)]].to_numpy(), lots[:0]
        labels = [f"Unnamed person {at}" for at in range(1, len(rows) + 1)]
        about += (
            " These are drawn by lot and not named, since a named map beside this page's results "
            "could tell of a person's age or diagnosis. Everyone's own is in their folder."
        )
    steps = np.nan_to_num((study.extras.best_loadings(rows) - group) / _STEP).round()
    departures = steps.mT.clip(-3e4, 3e4).astype(int)
    yield Text(about)
    yield Widget(
        "person", {"names": labels, "rows": linked, "step": _STEP, "departures": departures}
    )
