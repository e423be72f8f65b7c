"""Each cluster's mean loading in the atlas's networks, and whether left differs from right."""

import numpy as np
import pandas as pd

from ..._canvas import HEMISPHERE_COLOURS, LINE, MUTED
from ..._naming import SIDES, capitalised
from .._blocks import Block, Charts, Section, Text
from .._charts import Axis, Chart, Mark, span_of
from .._study import Study
from .._tables import Table, estimates, numbers, strongest, words
from .._wording import number, out_of, span
from ._notes import ABOUT_Q, LEVEL, NO_TESTS, caveat

_ZERO = Mark("x-rule", x=[0], colour=MUTED)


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
        f"{study.cluster(top['cluster'].item())} in {place_of(top)[0]}."
    )
    columns = [
        words("Cluster", study.labels(table["cluster"])),
        words("Network", map(capitalised, place_of(table))),
    ]
    if tested.empty:
        columns.append(numbers("Mean loading", table["mean"]))
    else:
        columns += estimates("Mean loading", table, "mean", LEVEL)
    file, note = ("networks", "") if tested.empty else ("networkmeans", ABOUT_Q)
    lines = "" if tested.empty else f" Lines are {LEVEL}s."
    blocks: list[Block] = [
        Text(f"Each point is the mean of the signed, unthresholded loadings in a network.{lines}"),
        *caveat(study),
        Charts(_profiles(study, table)),
        Table("network-table", "Each network's mean loading", columns, file, note, folded=True),
    ]
    return Section(
        "networks",
        "Networks",
        lead,
        blocks,
        {"networks": plain, file: plain if tested.empty else tested},
    )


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
        Table(
            "laterality-table",
            "Tests of left against right",
            columns,
            "laterality",
            f"{note} {ABOUT_Q}",
        ),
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
