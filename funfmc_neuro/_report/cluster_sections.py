"""The sections on the clusters: their maps, overlap, networks, laterality and bootstrap."""

import numpy as np
import pandas as pd

from .._atlas.naming import SIDES, capitalised
from .._drawing.canvas import MUTED
from .._drawing.colours import HEMISPHERE_COLOURS, LINE
from .._engine.checks import round_score
from .._support.wording import count, some
from .blocks import (
    ABOUT_Q,
    LEVEL,
    NO_TESTS,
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
    caveat,
    cut_note,
    estimates,
    interval_name,
    intervals,
    number,
    numbers,
    out_of,
    parcels,
    span,
    span_of,
    strongest,
    words,
    yes_or_no,
)
from .study import Study

_MOST_OVERLAPPING = 15
_ZERO = Mark("x-rule", x=[0], colour=MUTED)


def clusters(study: Study) -> Section:
    """Show each cluster on the brain, and say what it is made of."""
    model = study.model
    named = some([f"“{name}”" for name in model.cluster_names_], most=6)
    shared = (
        "The response that all subjects share is removed, so a cluster is a set of parcels that "
        "depart from it together."
        if study.result.is_locked
        else "A cluster is a set of parcels that fluctuate together within each run."
    )
    mark, optimistic = study.result.checks["reproducibility"].mark, ""
    if study.result.chose_k:
        optimistic = " It is slightly optimistic, since it also chose the number of clusters."
    blocks: list[Block] = [
        Text(
            "A parcel's loading is how strongly it follows a cluster: 1 for the cluster's pure "
            "parcels, which belong to no other, about 0.5 for one that follows it half as "
            f"strongly, and negative for one that moves against it. {shared}"
        ),
        Pictures([Picture("loadings", k + 1) for k in range(model.n_clusters_)]),
        cluster_table(study),
        Text(
            "Reproducibility is how alike a cluster is in two halves of the subjects, from 0 to 1 "
            f"(the cosine of its loadings), and a cluster is reproducible from {mark}."
            f"{optimistic} Members have a loading beyond "
            f"±{study.threshold:g}. Names say where a cluster lies, and not what it does.",
            "note",
        ),
    ]
    lead = f"The parcels form {count(model.n_clusters_, 'cluster')}: {named}."
    return Section("clusters", "Clusters", lead, blocks, {"clusters": study.table("clusters")})


def cluster_table(study: Study) -> Table:
    """Say whether each cluster is reproducible, and what it is made of."""
    table = study.table("clusters")
    mark = study.result.checks["reproducibility"].mark
    verdicts = [yes_or_no(score, score >= mark, "Not known") for score in table["reproducibility"]]
    regions = study.table("memberships")["region"].to_numpy()
    pure = [some(list(dict.fromkeys(regions[rows]))) for rows in study.model.pure_sets_]
    columns = [
        words("Cluster", study.labels(table["cluster"])),
        Column("Reproducible", verdicts),
        numbers("Reproducibility", map(round_score, table["reproducibility"])),
        numbers("Members", table["n_members"], ",.0f"),
        numbers("Pure parcels", table["n_pure"], ",.0f"),
        words("The pure parcels are in", pure, "prose"),
    ]
    return Table("cluster-table", "Each cluster", columns, "clusters")


def overlap(study: Study) -> Section:
    """Count the parcels that belong to several clusters, and list those that do so most."""
    table = study.table("memberships").dropna(subset="n_clusters")
    counts, beyond = table["n_clusters"], f"beyond ±{study.threshold:g}"
    by_size = (
        f"Counting every loading {beyond}, the {len(table):,} parcels divide into "
        f"{(counts > 1).sum():,} in several clusters, {(counts == 1).sum():,} in one and "
        f"{(counts == 0).sum():,} in none."
    )
    effective = (
        "The effective number of clusters needs no threshold: it is 1 for a parcel with one "
        "loading, and 2 for one with two of equal size. Its median is "
        f"{table['effective_clusters'].median():.1f}."
    )
    counted = Picture("loadings", "count", "clear" if study.result.can_test else "all")
    pictures = Pictures([counted, Picture("loadings", "effective")])
    if not study.result.can_test:
        return Section("overlap", "Overlap", by_size, [Text(effective), *caveat(study), pictures])

    n_several = int((table["n_supported"] > 1).sum())
    several = out_of(n_several, len(table), "parcel")
    lead = f"Membership of more than one cluster is clear for {several}"
    if n_several:
        n_positive = int(table["positive"].fillna("").astype(str).str.contains(",").sum())
        lead += f", or for {n_positive:,} if moving against a cluster does not count"
    clear = f"A membership is clear when the loading's whole {LEVEL} lies {beyond}."
    blocks: list[Block] = [
        Text(f"{clear} {by_size} {effective}"),
        *caveat(study),
        pictures,
        _most_overlapping(table),
    ]
    return Section("overlap", "Overlap", f"{lead}.", blocks)


def _most_overlapping(memberships: pd.DataFrame) -> Table:
    table = memberships.sort_values(["n_supported", "effective_ci_low"], ascending=False)
    table = table.head(_MOST_OVERLAPPING)
    columns = [
        parcels(table),
        words("Clearly follows", table["positive"]),
        words("Clearly moves against", table["negative"]),
        numbers("Effective clusters", table["effective_clusters"], ".1f"),
        intervals(LEVEL, table["effective_ci_low"], table["effective_ci_high"], ".1f"),
    ]
    note = cut_note(len(memberships), "with the most clear memberships", len(table))
    return Table("overlap-table", "The parcels that overlap most", columns, "memberships", note)


def networks(study: Study) -> Section:
    """Draw each cluster's profile over the networks."""
    plain, tested = study.table("networks"), study.table("networkmeans")
    if plain.empty:
        lead = "There is no summary by network, since these parcels come with no networks."
        return Section("networks", "Networks", lead)
    files = {"networks": plain}
    if tested.empty:
        table, file, note, lines = plain.assign(ci_low=np.nan, ci_high=np.nan), "networks", "", ""
        means = [numbers("Mean loading", table["mean"])]
    else:
        table, file, note, lines = tested, "networkmeans", ABOUT_Q, f" Lines are {LEVEL}s."
        means = estimates("Mean loading", table, "mean", LEVEL)
        files[file] = table
    top = table.loc[[table["mean"].abs().idxmax()]]
    lead = (
        f"The strongest mean loading in any network is {number(top['mean'].item())}, for "
        f"{study.cluster(top['cluster'].item())} in {place_of(top)[0]}."
    )
    columns = [
        words("Cluster", study.labels(table["cluster"])),
        words("Network", map(capitalised, place_of(table))),
        *means,
    ]
    blocks: list[Block] = [
        Text(f"Each point is the mean of the signed, unthresholded loadings in a network.{lines}"),
        *caveat(study),
        Charts(_profiles(study, table)),
        Table("network-table", "Each network's mean loading", columns, file, note, folded=True),
    ]
    return Section("networks", "Networks", lead, blocks, files)


def place_of(table: pd.DataFrame) -> list[str]:
    """Write "left default A" for each row."""
    rows = zip(table["hemisphere"], table["network_name"], strict=True)
    return [f"{SIDES.get(side, '')} {network}".strip() for side, network in rows]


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
            colour, label = HEMISPHERE_COLOURS.get(str(side), LINE), SIDES.get(str(side), "")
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
        low, high = sorted(np.sign(top["difference"]) * top[["ci_low", "ci_high"]])
        lead += (
            f" The largest of these is in {study.cluster(top['cluster'])}, whose mean loading in "
            f"{top['network_name']} is {abs(top['difference']):.2f} higher on the "
            f"{'left' if top['difference'] > 0 else 'right'} ({LEVEL} {span(low, high)})."
        )
    shown, note = strongest(table)
    title = "Tests of left against right"
    columns = [
        words("Cluster", study.labels(shown["cluster"])),
        words("Network", shown["network_name"].map(capitalised)),
        *estimates("Left minus right", shown, "difference", LEVEL),
    ]
    blocks: list[Block] = [
        Text(
            "Each test takes one cluster's mean loading in one network, left minus right. A "
            f"difference is significant in {out_of(len(found), table['p'].count(), 'test')}. "
            "Loadings keep their signs, so “higher” can also mean less negative. Two clusters may "
            "be each other's mirror image: each is then lateral, though the brain is not."
        ),
        *caveat(study),
        Table("laterality-table", title, columns, "laterality", f"{note} {ABOUT_Q}"),
        *balance,
    ]
    return Section("laterality", "Laterality", lead, blocks, {"laterality": table})


def _balance(study: Study) -> list[Block]:
    table = study.table("clusters").dropna(subset="laterality")
    if table.empty:
        return []
    chart = Chart(
        "laterality",
        "Balance of each cluster's weight, with no test",
        Axis("−1: all right, +1: all left", span=[-1, 1]),
        Axis(names=study.labels(table["cluster"])),
        [_ZERO, Mark("points", table["laterality"], np.arange(len(table)))],
    )
    return [Charts([chart])]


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
        Table("bootstrap-table", "Each cluster in the refits", columns, "bootstrap"),
    ]
    title = "Loadings, with bootstrap intervals"
    layer = Layer("bootstrap", title, "Loading", "bootstrap", "loading", (0, len(table)), level)
    return Section("bootstrap", "Bootstrap", lead, blocks, {"bootstrap": table}, [layer])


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
