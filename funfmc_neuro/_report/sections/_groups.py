"""Differences in the loadings between two groups."""

import numpy as np

from .._analyses import describe_groups
from .._blocks import Block, Layer, Picture, Pictures, Section, Text
from .._study import Study
from .._tables import Table, estimates, numbers, parcels, strongest, words
from .._wording import interval_name, out_of
from ._notes import ABOUT_Q, caveat


def groups(study: Study) -> Section | None:
    """Count the loadings that differ, and list the strongest."""
    table = study.extras.comparison
    if table is None or table.empty:
        return None
    first, second = (str(table[side].iloc[0]) for side in ("first", "second"))
    found, level = table[table["significant"]], interval_name(table.attrs.get("alpha"))
    lead = (
        f"The groups {' and '.join(describe_groups(table))} differ significantly in "
        f"{out_of(len(found), table['p'].count(), 'loading')}."
    )
    blocks: list[Block] = [
        Text(
            f"Differences are the loadings in group “{first}” minus those in group “{second}”, "
            "with the pure parcels held in common. They are not adjusted for age, motion or "
            "anything else, as a regression's are."
        ),
        *caveat(study),
    ]
    if len(found):
        alpha = table.attrs.get("alpha", float(np.ceil(1000 * found["q"].max())) / 1000)
        counts = found["cluster"].value_counts()
        lead += f" The most, {counts.iloc[0]:,}, are in {study.cluster(counts.index[0])}."
        blocks.append(Pictures([Picture("groups", k, alpha) for k in counts.index[:3]]))
    else:
        lead += " That does not show that they are alike: the intervals say what is ruled out."
    shown, note = strongest(table)
    columns = [
        parcels(shown),
        words("Cluster", study.labels(shown["cluster"])),
        numbers(first, shown["loading_first"]),
        numbers(second, shown["loading_second"]),
        *estimates("Difference", shown, "difference", level),
    ]
    blocks.append(Table("group-table", "Differences", columns, "comparison", f"{note} {ABOUT_Q}"))
    title, rows = f"Groups: {first} minus {second}", (0, len(table))
    layer = Layer(
        "groups",
        title,
        "Difference",
        "comparison",
        "difference",
        rows,
        level,
        study.result.test_caveat,
    )
    files = {"comparison": table}
    return Section("groups", "Difference between groups", lead, blocks, files, [layer], "Groups")
