"""Overlapping clusters of brain parcels, from fMRIPrep's output to the cortical surface."""

import importlib
from typing import TYPE_CHECKING, Any

from ._errors import FunFMCWarning, InputError, NoClustersError
from ._version import __version__

if TYPE_CHECKING:
    from ._atlas import Atlas, load_atlas
    from ._cohort import Cohort
    from ._estimator import FunFMC, Regression, SharedResponse
    from ._maps import compare_maps, save_map
    from ._readers import find_runs, load_bids, load_timeseries
    from ._report import make_report
    from .metrics import match_clusters

__all__ = [
    "Atlas",
    "Cohort",
    "FunFMC",
    "FunFMCWarning",
    "InputError",
    "NoClustersError",
    "Regression",
    "SharedResponse",
    "__version__",
    "compare_maps",
    "find_runs",
    "load_atlas",
    "load_bids",
    "load_timeseries",
    "make_report",
    "match_clusters",
    "save_map",
]

# Loaded on first use, so that `--help` and worker processes start without the scientific stack.
_HOMES = {
    "Atlas": "._atlas",
    "Cohort": "._cohort",
    "FunFMC": "._estimator",
    "Regression": "._estimator",
    "SharedResponse": "._estimator",
    "compare_maps": "._maps",
    "find_runs": "._readers",
    "load_atlas": "._atlas",
    "load_bids": "._readers",
    "load_timeseries": "._readers",
    "make_report": "._report",
    "match_clusters": ".metrics",
    "save_map": "._maps",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return list(__all__)
