"""What a fit warns of: doubts about its data, and then the checks that it fails."""

from collections.abc import Iterator

import numpy as np

from .._engine.checks import Tested
from .._engine.clusters import Fit
from .._engine.halves import MIN_FAMILIES_TO_SPLIT
from .._engine.method import Method
from .._support.errors import object_to
from .._support.wording import some
from .inputs import LabelledCurves

_FEW_FAMILIES = 10
_SCALE_RATIO = 5
_MAX_LISTED = 5


def about_data(data: LabelledCurves, scales: np.ndarray, n_families: int) -> Iterator[str]:
    """Warn of what shows before the fit, and object if a few subjects would make it."""
    units = "subjects" if n_families == len(scales) else "groups of subjects"
    if n_families < MIN_FAMILIES_TO_SPLIT:
        yield (
            f"{n_families} {units} are too few to split, so reproducibility is unknown. "
            f"It needs {MIN_FAMILIES_TO_SPLIT} or more."
        )
    elif n_families < _FEW_FAMILIES:
        yield (
            f"{n_families} {units} are too few to split well: a half holds about "
            f"{n_families // 2}, so reproducibility is a rough guide. Use {_FEW_FAMILIES} or more."
        )
    typical = np.median(scales)
    unusual = np.flatnonzero((scales > _SCALE_RATIO * typical) | (scales < typical / _SCALE_RATIO))
    # Over a few time points, a subject's standard deviation varies this much by chance.
    if len(unusual) and data.shape[1] >= 10:
        message = (
            f"Subjects are on very different scales: standard deviations run from "
            f"{scales.min():.3g} to {scales.max():.3g}, and {len(unusual)} of {len(scales)} are "
            f"over {_SCALE_RATIO} times from the median "
            f"({some([data.name_subject(i) for i in unusual.tolist()], _MAX_LISTED)}). The largest "
            "dominate the fit. Z-score each run, as the loaders do with standardize='zscore'."
        )
        # A subject's weight is its variance, so this many equal ones would give as sure a fit.
        weights = np.square(scales / scales.max())
        n_effective = weights.sum() ** 2 / np.square(weights).sum()
        if scales.max() > _SCALE_RATIO * typical and 2 * n_effective < len(scales):
            object_to("scales", message)
        else:
            yield message


def about_fit(fit: Fit, method: Method) -> list[str]:
    """Warn of what shows in the fit."""
    checks = method.checks(fit, Tested.loadings(fit)).values()
    return [check.warning for check in checks if check.failed and check.warns]
