"""What figures and the report take from a model's tests."""

import numpy as np
import pandas as pd

from .._engine._intervals import MIN_GROUPS_TO_TEST
from .._engine._multiplicity import Correction
from .._estimator import FunFMC
from .._estimator._cautions import about_self_products


def can_test(model: FunFMC) -> bool:
    """Tell whether there are enough independent subjects for standard errors."""
    return model.n_groups_ >= MIN_GROUPS_TO_TEST


def significant_loadings(model: FunFMC, alpha: float, correction: Correction) -> np.ndarray:
    """Mark the loadings that differ from zero, in the shape of ``loadings_``."""
    tests = model.inference(alpha=alpha, correction=correction)
    tests = tests[tests["significant"]]
    rows = pd.Index(model.parcels_["index"]).get_indexer(pd.Index(tests["index"]))
    significant = np.zeros(model.loadings_.shape, dtype=bool)
    significant[rows, tests["cluster"] - 1] = True
    return significant


def bias_caveat(model: FunFMC) -> str:
    """Give the sentence that must travel with biased tests, or none."""
    biased = model._fit.method == "published" and any(about_self_products(model.diagnostics_))
    return "Self-products bias the loadings, so intervals and tests are unreliable." * biased
