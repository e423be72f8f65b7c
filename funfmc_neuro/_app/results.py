"""All that a job finds, whether it fitted the model or was given one."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from .._atlas.atlas import Atlas
from .._cohort.cohort import Cohort, people_of
from .._cohort.subjects import ID_COLUMN
from .._engine.intervals import MIN_FAMILIES_TO_TEST
from .._model.dense import DenseMaps, dense_maps
from .._model.estimator import FunFMC, result_of
from .._model.events import event_responses_of, read_events
from .._model.families import families_of
from .._model.inference import check_testable
from .._model.inputs import read_data
from .._model.people import Measurements, measure_people
from .._model.regression import Regression, compare_people, regress_people
from .._model.shared_response import SharedResponse, shared_response_of
from .._model.tables import add_words
from .._report.study import tabulate
from .._support.errors import InputError, warn
from .._support.files import without_folders
from .options import Analysis
from .questions import Questions

logger = logging.getLogger(__name__)

_TABLE_OF_FRAME = {
    "omnibus": "omnibus",
    "clusters": "clustereffects",
    "networks": "networkeffects",
    "loadings": "loadingeffects",
    "connections": "connectioneffects",
    "synchrony": "synchronyeffects",
    "robustness": "robustness",
    "confounders": "confounders",
}


@dataclass
class Results:
    """A job's input, and what has been found so far. `tables` has those of `TABLES` that apply."""

    analysis: Analysis
    model: FunFMC
    warnings: Sequence[str]
    cohort: Cohort
    atlas: Atlas | None
    questions: Questions
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    regressors: pd.DataFrame | None = None  # of the events
    people: Measurements | None = None  # which scalar data have none of
    regressions: Sequence[Regression] = ()
    shared: SharedResponse | None = None
    dense: DenseMaps | None = None

    def __post_init__(self) -> None:
        self.tables["quality"] = self.cohort.quality
        self.tables["exclusions"] = self.cohort.exclusions.map(without_folders)
        if self.analysis.events:  # A fault in them need not wait for the fit.
            self.regressors = read_events(self.analysis.events, read_data(self.cohort))

    def study_fit(self) -> None:
        """Tabulate the model that was fitted to the cohort."""
        model, analysis = self.model, self.analysis
        tables = tabulate(model, analysis.threshold)
        try:
            check_testable(result_of(model))
        except InputError as error:
            warn(f"The loadings have no tests or intervals. {error}")
        if analysis.n_resamples:
            tables["bootstrap"] = model.bootstrap(self.cohort, n_resamples=analysis.n_resamples)
        always = ("networks", "inference")  # Scripts can count on these, even with no rows.
        self.tables |= {kind: own for kind, own in tables.items() if kind in always or len(own)}

    def study_people(self, *, required: bool = False) -> None:
        """Measure and test the people, unless the data allow none of that and nothing asks."""
        result, cohort, questions = result_of(self.model), self.cohort, self.questions
        analysis = self.analysis
        try:
            self.people = people = measure_people(
                result, cohort, with_courses=True, with_resolutions=bool(questions.formulas)
            )
        except InputError as error:
            asked = questions.formulas, questions.groups, analysis.events, analysis.dense_maps
            if required or any(asked):
                raise
            warn(f"There are no results for each person. {error}")
            return
        self.tables["subjects"] = self._by_person(people.table())
        codes = families_of(result, cohort, people.data, questions.families)
        if questions.formulas:
            self._regress(people, codes)
        if groups := questions.groups:
            self.tables["comparison"] = add_words(result, compare_people(people, groups, codes))
        is_enough = len(set(codes[people.usable])) >= MIN_FAMILIES_TO_TEST
        if analysis.events or (cohort.timing == "locked" and is_enough):
            self._study_film(people, codes)
        if analysis.dense_maps:
            self.dense = dense_maps(self.model, cohort, groups=questions.families)

    def _regress(self, people: Measurements, codes: np.ndarray) -> None:
        table, asked = self.cohort.participants, self.questions
        self.regressions = [
            regress_people(people, formula, table, codes, designs=asked.designs, contrasts=own)
            for formula, own in zip(asked.formulas, asked.contrasts, strict=True)
        ]
        for regression in self.regressions:
            logger.info("%r", regression)
            for term in regression.omnibus["term"]:
                logger.info("%s", regression.describe(term))
        for frame, kind in _TABLE_OF_FRAME.items():
            parts = {own.formula: getattr(own, frame) for own in self.regressions}
            table = pd.concat(parts, names=["formula"]).reset_index(level=0).reset_index(drop=True)
            if len(table):
                self.tables[kind] = table.replace({"level": {"": None}, "reference": {"": None}})
        if "confounders" in self.tables:
            # Whoever reads only the omnibus tests must see the adjustment that weakens each most.
            keys, tests = ["formula", "term"], self.tables["confounders"]
            worst = tests.sort_values("p", kind="stable").drop_duplicates(keys, keep="last")
            beside = worst[[*keys, "adjusted_for", "separable"]].assign(p_adjusted=worst["p"])
            self.tables["omnibus"] = self.tables["omnibus"].merge(beside, "left", keys)

    def _study_film(self, people: Measurements, codes: np.ndarray) -> None:
        self.shared = shared = shared_response_of(people, codes)
        self.tables |= {
            "isc": shared.isc,
            "sharedresponse": shared.time_courses,
            "parcelisc": shared.parcels,
            "isfc": shared.isfc,
            "subjectisc": self._by_person(shared.people),
        }
        if self.regressors is not None:
            self.tables["eventresponses"] = event_responses_of(people, self.regressors, codes)

    def _by_person(self, table: pd.DataFrame) -> pd.DataFrame:
        """Turn the rows' IDs into a column of people, and one of sessions if those are split."""
        table = table.reset_index()
        if self.cohort.split_sessions:
            table[ID_COLUMN] = people_of(self.cohort)
            table.insert(1, "session", list(self.cohort.participants["session"]))
        return table
