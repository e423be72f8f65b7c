"""The clusters, and the parcels that belong to several."""

import numpy as np
import pandas as pd

from ..._engine import REPLICATES, REPRODUCIBLE
from ..._wording import count, some
from .._answer import searched_for_k
from .._blocks import Block, Picture, Pictures, Section, Text
from .._study import Study
from .._tables import Cell, Column, Table, cut_note, intervals, numbers, parcels, words
from .._wording import out_of, round_score
from ._notes import LEVEL, caveat

_MOST_OVERLAPPING = 15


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
    optimistic = " It is slightly optimistic, since it also chose the number of clusters"
    optimistic += (
        f", by the stricter mark of {REPLICATES}."
        if study.result.fit.errors_include_search
        else "."
    )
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
            f"(the cosine of its loadings), and a cluster replicates from {REPRODUCIBLE}."
            f"{optimistic * searched_for_k(model)} Members have a loading beyond "
            f"±{study.threshold:g}. Names say where a cluster lies, and not what it does.",
            "note",
        ),
    ]
    lead = f"The parcels form {count(model.n_clusters_, 'cluster')}: {named}."
    return Section("clusters", "Clusters", lead, blocks, {"clusters": study.table("clusters")})


def cluster_table(study: Study) -> Table:
    """Say whether each cluster replicates, and what it is made of."""
    table = study.table("clusters")
    replicates = [
        Cell("Not known")
        if np.isnan(score)
        else Cell("Yes", "good")
        if score >= REPRODUCIBLE
        else Cell("No", "poor")
        for score in table["reproducibility"]
    ]
    regions = study.table("memberships")["region"].to_numpy()
    pure = [some(list(dict.fromkeys(regions[rows]))) for rows in study.model.pure_sets_]
    columns = [
        words("Cluster", study.labels(table["cluster"])),
        Column("Replicates", replicates),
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
