"""The methods by name, and the default, which asks the data which of two to run."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._defaults import MethodName
from .._support.errors import NoClustersError
from .checks import Check, Tested
from .clusters import Clusters, Fit
from .consensus import ConsensusMethod, Filtered
from .method import Account, Method
from .published import Published
from .remainder import Probe
from .sparse import Sparse
from .stable import Stable


@dataclass(frozen=True)
class Auto(ConsensusMethod):
    """`Stable` where the paper's model explains all that replicates, and otherwise `Sparse`.

    Only `Stable` gives loadings their signs. But on real cohorts it stops at a few broad contrasts,
    and leaves much behind that both halves of the subjects agree on.
    """

    purity_tolerance: float

    def fit_halves(self, data: Filtered) -> Fit:
        stable, sparse = Stable.from_options(vars(self)), Sparse.from_options(vars(self))
        if not len(data.halves.design):
            return stable.fit_halves(data)

        # A given number of clusters has no say in which method runs.
        probe = sparse.probe(data.halves)
        rank = replace(stable, n_clusters="auto").most_clusters(len(probe.deviations))
        evidence = _evidence(probe, rank)
        if _calls_for_sparse(evidence):
            return _with_evidence(sparse.fit_halves(data, probe), evidence)

        fit: Fit | None
        try:
            fit = replace(stable, n_clusters="auto").fit_halves(data)
            evidence = _evidence(probe, fit.n_clusters)
        except NoClustersError:
            fit, evidence = None, _evidence(probe, 0)
            if self.n_clusters == "auto" and not _calls_for_sparse(evidence):
                raise
        if _calls_for_sparse(evidence):
            fit = sparse.fit_halves(data, probe)
        elif fit is None or self.n_clusters != "auto":
            fit = stable.fit_halves(data)
        return _with_evidence(fit, evidence)

    def that_made(self, fit: Fit) -> ConsensusMethod:
        method = METHODS[fit.method].from_options(vars(self))
        assert isinstance(method, ConsensusMethod)
        return method

    def search_like(self, fit: Fit) -> Callable[[np.ndarray], Clusters]:
        return self.that_made(fit).search_like(fit)

    def describe(self, fit: Fit) -> Account:
        account = self.that_made(fit).describe(fit)
        return account._replace(steps=[self.explain_choice(fit), *account.steps])

    def checks(self, fit: Fit, tested: Tested) -> dict[str, Check]:
        return self.that_made(fit).checks(fit, tested)

    def explain_choice(self, fit: Fit) -> str:
        found = fit.diagnostics
        if "remainder" not in found:
            return "The method was chosen because the subjects were too few to split."
        rank = int(found["remainder_rank"])
        left = f"the covariance left by {rank} signed factors" if rank else "the covariance"
        verdict = "still replicated" if _calls_for_sparse(found) else "did not replicate"
        return (
            f"The method was chosen from the data, because {left} {verdict} between independent "
            f"halves of the subjects (r = {found['remainder']:z.2f}, against a mark of "
            f"{found['remainder_mark']:.2f})."
        )


def _evidence(probe: Probe, rank: int) -> dict[str, float]:
    return {
        "remainder": probe.remainder(rank),
        "remainder_rank": rank,
        "remainder_mark": probe.mark(rank),
    }


def _calls_for_sparse(evidence: dict[str, float]) -> bool:
    return evidence["remainder"] > evidence["remainder_mark"]


def _with_evidence(fit: Fit, evidence: dict[str, float]) -> Fit:
    resolutions = {
        k: _with_evidence(coarser, evidence) if isinstance(coarser, Fit) else coarser
        for k, coarser in fit.resolutions.items()
    }
    return replace(fit, diagnostics=fit.diagnostics | evidence, resolutions=resolutions)


METHODS: dict[MethodName, type[Method]] = {
    "auto": Auto,
    "stable": Stable,
    "sparse": Sparse,
    "published": Published,
}
