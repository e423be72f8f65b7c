"""The sections on the clusters: their maps, overlap, networks, laterality and bootstrap."""

import base64
import io
from typing import Any, cast

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .. import plotting
from .._atlas.naming import SIDES, capitalised
from .._drawing.canvas import MUTED
from .._drawing.colours import HEMISPHERE_COLOURS, LINE
from .._engine.checks import round_score
from .._model.tables import add_words
from .._support.errors import InputError
from .._support.wording import count, join_words, some
from .blocks import (
    LEVEL,
    NO_TESTS,
    Axis,
    Block,
    Chart,
    Charts,
    Column,
    Drawing,
    Layer,
    Mark,
    Picture,
    Pictures,
    Section,
    Table,
    Tests,
    Text,
    Widget,
    caveat,
    cut_note,
    interval_name,
    intervals,
    matrix,
    number,
    numbers,
    out_of,
    parcels,
    span_of,
    words,
    yes_or_no,
)
from .study import Study

_MOST_OVERLAPPING = 15
_DENSE_PIXELS = 1500  # across
_ZERO = Mark("x-rule", x=[0], colour=MUTED)


def clusters(study: Study) -> Section:
    """Show each cluster on the brain, and say what it is made of."""
    result, level = study.result, f"whole {LEVEL}" if study.result.can_test else "absolute loading"
    is_signed = (result.fit.loadings < 0).any()
    rest = "negative for one that moves against it" if is_signed else "0 for one that does not"
    meaning = "A cluster is a set of parcels that fluctuate together within each run."
    if result.options["signal"] == "shared":
        meaning = "A cluster is a set of parcels that the film or task drives alike in everyone."
    elif result.is_locked:
        meaning = (
            "The response that all subjects share is removed, so a cluster is a set of parcels "
            "that depart from it together."
        )
    mark, optimistic = result.checks["reproducibility"].mark, ""
    if result.chose_k and not result.method_that_ran.keeps_tentative:
        optimistic = " It is slightly optimistic, since it also chose the number of clusters."
    blocks: list[Block] = [
        Text(
            "A parcel's loading is how strongly it follows a cluster: 1 for the cluster's pure "
            "parcels, which belong to no other, about 0.5 for one that follows it half as "
            f"strongly, and {rest}."
        ),
        cluster_table(study),
        Text(
            "Reproducibility is how alike a cluster is in two halves of the subjects, from 0 to 1 "
            f"(the cosine of its loadings). Under {mark}, a cluster is tentative: other people may "
            f"split or join it otherwise.{optimistic} A member's {level} lies above "
            f"{study.threshold:g}. "
            "Names say where a cluster lies, and not what it does.",
            "note",
        ),
    ]
    return Section("clusters", "Clusters", meaning, blocks, {"clusters": study.table("clusters")})


def _followed(memberships: pd.DataFrame) -> pd.Series:
    """List the clusters that each parcel clearly follows, which is the one account of it."""
    return memberships["positive"].fillna("").astype(str).str.findall(r"\d+")


def cluster_table(study: Study) -> Table:
    """Say whether each cluster is reproducible, and what it is made of."""
    table = study.table("clusters")
    mark = study.result.checks["reproducibility"].mark
    verdicts = [yes_or_no(score, score >= mark, "Not known") for score in table["reproducibility"]]
    regions = study.table("memberships")["region"].to_numpy()
    members = table["n_members"]
    if study.result.can_test:
        counts = _followed(study.table("memberships")).explode().value_counts()
        members = counts.reindex(table["cluster"].astype(str), fill_value=0)
    pure = [some(list(dict.fromkeys(regions[rows]))) for rows in study.model.pure_sets_]
    columns = [
        words("Cluster", study.labels(table["cluster"])),
        Column("Reproducible", verdicts),
        numbers("Reproducibility", map(round_score, table["reproducibility"])),
        numbers("Members", members, ",.0f"),
        numbers("Pure parcels", table["n_pure"], ",.0f"),
        words("The pure parcels are in", pure, "prose"),
    ]
    return Table("cluster-table", "Each cluster", columns, "clusters")


def dense(study: Study) -> Section | None:
    """Show the group's loadings at every voxel or vertex."""
    maps = study.extras.dense_maps
    if maps is None:
        return None
    unit = "voxel" if maps.extension == ".nii.gz" else "vertex"
    lead = f"Each cluster also has a loading at every {unit}, in {maps.space} space."
    about = (
        "These are free of the atlas's borders. They are not penalised, so they can be negative. "
        "The files whose names hold `denseloadings` and `densez` have their values and their z."
    )
    try:
        figure = cast(Figure, plotting.plot_dense(maps, threshold=study.threshold))
    except InputError as error:
        drawn: Block = Text(str(error), "absent")
    else:
        picture = io.BytesIO()
        figure.savefig(picture, format="jpeg", dpi=_DENSE_PIXELS / figure.get_figwidth())
        drawn = Drawing(lead, base64.b64encode(picture.getvalue()).decode())
    return Section("dense", "Dense maps", lead, [Text(about, "note"), drawn])


def connectivity(study: Study) -> Section | None:
    """Draw the correlations between the clusters."""
    fit = study.result.fit
    if fit.factors is None or fit.n_clusters < 2:
        return None
    first, second = np.triu_indices(fit.n_clusters, 1)
    pairs = pd.DataFrame({"cluster_a": first + 1, "cluster_b": second + 1})
    pairs["correlation"] = values = fit.correlations[first, second]
    most, least = (
        f"{study.cluster(a)} with {study.cluster(b)}, at {number(value)}"
        for a, b, value in pairs.take([values.argmax(), values.argmin()]).itertuples(index=False)
    )
    lead = f"The highest correlation is that of {most}"
    lead += f", and the lowest that of {least}." if len(values) > 1 else "."
    title = "Correlations between the clusters' time courses, corrected for noise"
    chart = matrix(study, "connectivity", title, pairs, "correlation", "Correlation")
    files = {"connectivity": add_words(study.result, pairs)}
    return Section("connectivity", "Connectivity", lead, [Charts([chart], wide=True)], files)


def resolutions(study: Study) -> Section | None:
    """Follow the clusters from the coarsest fit to the finest."""
    table = study.table("resolutions")
    if table.empty:
        return None
    coarser = join_words(sorted(set(table["n_clusters"])))
    lead = f"The same data also form {coarser} clusters, which are coarser views of the same brain."
    about = (
        "A line joins two clusters where either is the other's closest match. It is thicker the "
        "more alike they are, and dashed where the sign flips. Select one to see it on the brain."
    )
    before, after = (
        [
            f"{number}. {name}{' (tentative)' if is_tentative else ''}"
            for number, name, is_tentative in table[
                [f"{side}cluster", f"{side}cluster_name", f"{side}tentative"]
            ].to_numpy()
        ]
        for side in ("", "next_")
    )
    columns = [
        words("Cluster", before),
        numbers("At K", table["n_clusters"], ".0f"),
        words("Becomes", after),
        numbers("At K", table["next_n_clusters"], ".0f"),
        numbers("Cosine", table["cosine"]),
    ]
    steps = Table(
        "resolution-table", "From each K to the next", columns, "resolutions", folded=True
    )
    blocks: list[Block] = [Text(about), Widget("tree"), steps]
    return Section("resolutions", "Resolutions", lead, blocks, {"resolutions": table})


def overlap(study: Study) -> Section:
    """Count the parcels that belong to several clusters, and list those that do so most."""
    table = study.table("memberships").dropna(subset="n_clusters")
    effective = (
        "The effective number of clusters needs no threshold: it is 1 for a parcel with one "
        "loading, and 2 for one with two of equal size. Its median is "
        f"{table['effective_clusters'].median():.1f}."
    )
    counted = Picture("loadings", "count", "clear" if study.result.can_test else "all")
    pictures = Pictures([counted, Picture("loadings", "effective")])
    if not study.result.can_test:
        several = out_of((table["n_clusters"] > 1).sum(), len(table), "parcel")
        lead = f"More than one loading is larger than {study.threshold:g} for {several}."
        return Section("overlap", "Overlap", lead, [Text(effective), *caveat(study), pictures])

    table = table.assign(n_followed=_followed(table).map(len))
    several = out_of((table["n_followed"] > 1).sum(), len(table), "parcel")
    lead = f"Membership of more than one cluster is clear for {several}."
    clear = f"It is clear when the loading's whole {LEVEL} lies above {study.threshold:g}."
    blocks: list[Block] = [
        Text(f"{clear} {effective}"),
        *caveat(study),
        pictures,
        _most_overlapping(table),
    ]
    return Section("overlap", "Overlap", lead, blocks)


def _most_overlapping(memberships: pd.DataFrame) -> Table:
    table = memberships.sort_values(["n_followed", "effective_ci_low"], ascending=False)
    table = table.head(_MOST_OVERLAPPING)
    against = table["negative"]
    columns = [
        parcels(table),
        words("Clearly follows", table["positive"]),
        *([words("Clearly moves against", against)] if against.notna().any() else []),
        numbers("Effective clusters", table["effective_clusters"], ".1f"),
        intervals(LEVEL, table["effective_ci_low"], table["effective_ci_high"], ".1f"),
    ]
    note = cut_note(len(memberships), "with the most clear memberships", len(table))
    title = "The parcels that overlap most"
    return Table("overlap-table", title, columns, "memberships", note, positions=table.index)


def networks(study: Study) -> Section:
    """Draw each cluster's profile over the networks."""
    plain, tested = study.table("networks"), study.table("networkmeans")
    if plain.empty:
        lead = "There is no summary by network, since these parcels come with no networks."
        return Section("networks", "Networks", lead)
    table = plain.assign(ci_low=np.nan, ci_high=np.nan) if tested.empty else tested
    top = table.loc[[table["mean"].abs().idxmax()]]
    lead = (
        f"The strongest mean loading in any network is {number(top['mean'].item())}, for "
        f"{study.cluster(top['cluster'].item())} in {study.places(top)[0]}."
    )
    about = "Each point is the mean of the unthresholded loadings in a network."
    blocks: list[Block] = [
        Text(about if tested.empty else f"{about} Lines are {LEVEL}s."),
        *caveat(study),
        Charts(_profiles(study, table)),
    ]
    if len(tested):
        title, means = "Each network's mean loading", {"Mean loading": "mean"}
        blocks.append(Tests("network-table", title, "networkmeans", means, LEVEL, folded=True))
    return Section(
        "networks", "Networks", lead, blocks, {"networks": plain, "networkmeans": tested}
    )


def _profiles(study: Study, table: pd.DataFrame) -> list[Chart]:
    rows, _ = pd.factorize(table["network"])
    names = [capitalised(name) for name in table.drop_duplicates("network")["network_name"]]
    sides = table["hemisphere"].astype(object).where(table["hemisphere"].isin(SIDES), "")
    table = table.assign(y=rows + sides.map({"L": -0.17, "R": 0.17, "": 0}), side=sides)
    x = Axis("Mean loading", span_of(table["mean"], table["ci_low"], table["ci_high"]))
    charts = []
    for cluster in range(1, study.model.n_clusters_ + 1):
        marks = [_ZERO]
        for side, own in table[table["cluster"] == cluster].groupby("side"):
            colour, label = HEMISPHERE_COLOURS.get(str(side), LINE), SIDES.get(str(side), "no side")
            ends = own["ci_low"], own["ci_high"]
            marks.append(Mark("whiskers", own["mean"], own["y"], *ends, colour, capitalised(label)))
        title = capitalised(study.cluster(cluster))
        charts.append(Chart(f"networks_cluster-{cluster}", title, x, Axis(names=names), marks))
    return charts


def laterality(study: Study) -> Section:
    """Say where a cluster's loadings differ between the hemispheres."""
    table, balance = study.table("laterality"), _balance(study)
    if table.empty or table["p"].isna().all():
        lead = (
            "Left and right were not compared, since no network has parcels to test on both sides."
            if study.result.can_test
            else NO_TESTS
        )
        return Section("laterality", "Laterality", lead, balance)
    found = table[table["significant"]]
    lead = (
        "Left and right differ significantly, within at least one network, for "
        f"{out_of(found['cluster'].nunique(), study.model.n_clusters_, 'cluster')}."
    )
    if len(found):
        top = found.iloc[found["difference"].abs().argmax()]
        lead += (
            f" The largest of these is in {study.cluster(top['cluster'])}, whose mean loading in "
            f"{top['network_name']} is {number(top['left'])} on the left and "
            f"{number(top['right'])} on the right, so it is the "
            f"{_side_that_counts(top)} that takes more part."
        )
    table = table.assign(takes_part=[_side_that_counts(row) for row in table.itertuples()])
    means = {"Left": "left", "Right": "right", "Left minus right": "difference"}
    sides = {"Takes more part": "takes_part"}
    blocks: list[Block] = [
        Text(
            "Each test takes one cluster's mean loading in one network, left minus right. A "
            f"difference is significant in {out_of(len(found), table['p'].count(), 'test')}. "
            "The side that takes more part is the one whose mean is further from zero. Two "
            "clusters may be each other's mirror image: each is then lateral, though the brain is "
            "not."
        ),
        *caveat(study),
        *balance,
        Tests("laterality-table", "Left against right", "laterality", means, LEVEL, sides),
    ]
    return Section("laterality", "Laterality", lead, blocks, {"laterality": table})


def _side_that_counts(test: Any) -> str:
    if not test.significant:
        return "neither clearly"
    side = "left" if abs(test.left) > abs(test.right) else "right"
    return f"{side} (against it)" if getattr(test, side) < 0 else side


def _balance(study: Study) -> list[Block]:
    table = study.table("clusters").dropna(subset="laterality")
    if table.empty:
        return []
    ends = table["laterality_ci_low"], table["laterality_ci_high"]
    chart = Chart(
        "laterality",
        "Balance of each cluster's weight"
        + (f", with its {LEVEL}" if study.result.can_test else ""),
        Axis("← All on the right (−1) · All on the left (+1) →", span=[-1, 1]),
        Axis(names=study.labels(table["cluster"])),
        [_ZERO, Mark("whiskers", table["laterality"], np.arange(len(table)), *ends)],
    )
    return [Charts([chart], wide=True)]


def bootstrap(study: Study) -> Section | None:
    """Count the memberships that keep their sign, and the pure parcels that stay pure."""
    table = study.extras.bootstrap
    if table is None or table.empty:
        return None
    level = interval_name(table.attrs.get("alpha"))
    n_resamples = table.attrs.get("n_resamples", table["n_resamples"].max())
    summary = _by_cluster(study, table)
    held = out_of(summary["held"].sum(), summary["members"].sum(), "membership")
    lead = (
        f"In {count(n_resamples, 'refit')} to resampled subjects, the {level} stays on the "
        f"loading's side of zero for {held}."
    )
    columns = [
        words("Cluster", study.labels(summary["cluster"])),
        numbers("Refits that found it", summary["found"], ",.0f"),
        numbers("Members", summary["members"], ",.0f"),
        numbers("Whose interval keeps the sign", summary["held"], ",.0f"),
        numbers("Median width of an interval", summary["width"]),
        numbers("How often its pure parcels were pure", summary["pure"], ".0%"),
    ]
    blocks: list[Block] = [
        Text(
            "Each refit searches for pure parcels once. Where the fit is the mean of many "
            "searches, as it is by default, these intervals are therefore wider than need be. "
            "The explorer has each loading's, under “Result”."
        ),
        Table("bootstrap-table", "Each cluster in the refits", columns, "bootstrap_clusters"),
    ]
    title = "Loadings, with bootstrap intervals"
    layer = Layer("bootstrap", title, "Loading", "bootstrap", "loading", (0, len(table)), level)
    files = {"bootstrap": table, "bootstrap_clusters": summary}
    return Section("bootstrap", "Bootstrap", lead, blocks, files, [layer])


def _by_cluster(study: Study, table: pd.DataFrame) -> pd.DataFrame:
    is_member = table["loading"].abs() > study.threshold
    keeps_sign = np.where(table["loading"] > 0, table["ci_low"] > 0, table["ci_high"] < 0)
    pure_for = table["index"].map(study.table("loadings").set_index("index")["pure"])
    rows = table.assign(
        is_member=is_member,
        is_held=is_member & keeps_sign,
        width=table["ci_high"] - table["ci_low"],
        pure=table["pure_frequency"].where(pure_for == table["cluster"]),
    )
    return rows.groupby("cluster", as_index=False).agg(
        found=("n_resamples", "max"),
        members=("is_member", "sum"),
        held=("is_held", "sum"),
        width=("width", "median"),
        pure=("pure", "mean"),
    )
