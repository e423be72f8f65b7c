"""How the loadings hold up when subjects are resampled."""

import numpy as np
import pandas as pd

from ..._wording import count
from .._blocks import Block, Layer, Section, Text
from .._study import Study
from .._tables import Table, numbers, words
from .._wording import interval_name, out_of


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
