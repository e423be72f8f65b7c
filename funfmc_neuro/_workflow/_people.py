"""What a job finds about its people, whether it fitted the model or was given one."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from .. import plotting
from .._cohort import ID_COLUMN, Cohort, people_of
from .._engine import MIN_FAMILIES_TO_TEST
from .._errors import InputError, warn
from .._estimator import (
    Formula,
    FunFMC,
    People,
    Regression,
    SharedResponse,
    families_of,
    measure_people,
    regress_people,
    result_of,
    shared_response_of,
)
from ._derivative import Writer
from ._figure_files import figure_writers
from ._names import Names, alphanumeric
from ._subject_files import subject_writers

logger = logging.getLogger(__name__)

_TABLE_OF_FRAME = {
    "omnibus": "omnibus",
    "clusters": "clustereffects",
    "networks": "networkeffects",
    "loadings": "loadingeffects",
    "connections": "connectioneffects",
}
_MOST_LEVELS_DRAWN = 3


@dataclass(frozen=True)
class PeopleResults:
    """Each person's values, the regressions on them, and the response that they share."""

    cohort: Cohort
    people: People
    regressions: list[Regression]
    shared: SharedResponse | None

    def tables(self) -> dict[str, pd.DataFrame]:
        """Give those of `TABLES` that are about people."""
        tables = {"subjects": self.people.table().reset_index()}
        if self.cohort.split_sessions:
            tables["subjects"][ID_COLUMN] = people_of(self.cohort)
            tables["subjects"].insert(1, "session", list(self.cohort.participants["session"]))
        if self.shared:
            tables |= {"isc": self.shared.isc, "sharedresponse": self.shared.time_courses}
        for frame, kind in _TABLE_OF_FRAME.items() if self.regressions else ():
            parts = {own.formula: getattr(own, frame) for own in self.regressions}
            table = pd.concat(parts, names=["formula"]).reset_index(level=0).reset_index(drop=True)
            if len(table):
                tables[kind] = table.replace({"level": {"": None}, "reference": {"": None}})
        return tables

    def writers(self, names: Names, record: dict[str, Any]) -> dict[Path, Writer]:
        """Pair the figures and each person's files with their writers. Sidecars get `record`."""
        writers: dict[Path, Writer] = {}
        if self.shared:
            shared = partial(plotting.plot_shared_response, self.shared)
            writers |= figure_writers(shared, names.figures("sharedresponse"))
        for number, regression in enumerate(self.regressions, 1):
            plots = _term_plots(regression, partial(names.term_figure, formula=number))
            for path, plot in plots.items():
                writers |= figure_writers(plot, [path])
        return writers | subject_writers(self.people, self.cohort, names, record)


def study_people(
    model: FunFMC,
    cohort: Cohort,
    families: list[str] | None,
    formulas: Sequence[Formula],
    *,
    required: bool = False,
) -> PeopleResults | None:
    """Measure and test the people, unless the data allow none of that and nothing asks for it."""
    result = result_of(model)
    try:
        people = measure_people(result, cohort, with_fit=True, with_courses=True)
    except InputError as error:
        if formulas or required:
            raise
        warn(f"There are no results for each person. {error}")
        return None
    codes = families_of(result, cohort, people.data, families)
    regressions = [regress_people(people, own, cohort.participants, codes) for own in formulas]
    for regression in regressions:
        logger.info("%r", regression)
    has_shared = (
        cohort.timing == "locked" and len(set(codes[people.usable])) >= MIN_FAMILIES_TO_TEST
    )
    shared = shared_response_of(people, codes) if has_shared else None
    return PeopleResults(cohort, people, regressions, shared)


def _term_plots(regression: Regression, name: Callable[..., Path]) -> dict[Path, Callable[[], Any]]:
    """Draw each term's effects, and the people behind its strongest loading."""
    levels = regression.loadings.groupby("term", sort=False)["level"].unique()
    effects = {
        f"{term} {level}": (str(term), level)
        for term, own in levels.items()
        for level in own
        if len(own) <= _MOST_LEVELS_DRAWN
    }
    return {
        **{
            name("effect", words=words): partial(plotting.plot_effect, regression, *effects[key])
            for key, words in alphanumeric(list(effects)).items()
        },
        **{
            name("people", words=words): partial(plotting.plot_people, regression, term)
            for term, words in alphanumeric(list(levels.index)).items()
        },
    }
