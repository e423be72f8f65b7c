"""Whether the estimates of two independent fits lie within each other's 95% limits."""

import numpy as np

from funfmc_neuro import match_clusters

TABLES = {
    "inference": ("loading", ["index"]),
    "network_inference": ("mean", ["network", "hemisphere"]),
    "laterality_inference": ("difference", ["network"]),
}


def within_limits(first, second, table="inference", least=0.0):
    """Give the share of differences under the root sum of squares of the two half-widths.

    Estimates that are under `least` in both fits are left out.
    """
    estimate, keys = TABLES[table]
    match = match_clusters(second, first)
    ours, theirs = getattr(first, table)(), getattr(second, table)()
    theirs[estimate] *= match.signs[theirs["cluster"] - 1]
    theirs["cluster"] = match.order[theirs["cluster"] - 1] + 1
    both = ours.merge(theirs, on=["cluster", *keys]).query("se_x > 0 and se_y > 0")
    both = both[both[[f"{estimate}_x", f"{estimate}_y"]].abs().max(axis=1) >= least]
    limit = np.hypot(*((both[f"ci_high_{side}"] - both[f"ci_low_{side}"]) / 2 for side in "xy"))
    return float(((both[f"{estimate}_x"] - both[f"{estimate}_y"]).abs() <= limit).mean())


def balance_within_limits(first, second):
    """Do the same for each whole cluster's laterality."""
    order = match_clusters(first, second).order
    ours, theirs = first.cluster_table(), second.cluster_table().iloc[order].reset_index()
    margins = [
        np.fmax(t["laterality_ci_high"] - t["laterality"], t["laterality"] - t["laterality_ci_low"])
        for t in (ours, theirs)
    ]
    return float(((ours["laterality"] - theirs["laterality"]).abs() <= np.hypot(*margins)).mean())


def overlap_within_limits(first, second):
    """Do the same for the effective number of clusters, whose limits are not symmetric."""
    one, other = first.membership_table(), second.membership_table()
    if "effective_clusters" not in one:
        return np.nan
    gap = one["effective_clusters"] - other["effective_clusters"]
    up, down = (
        [(table[limit] - table["effective_clusters"]).abs() for table in (one, other)]
        for limit in ("effective_ci_high", "effective_ci_low")
    )
    limit = np.where(gap > 0, np.hypot(down[0], up[1]), np.hypot(up[0], down[1]))
    return float((gap.abs() <= limit)[(up[0] > 0) & (up[1] > 0)].mean())
