"""How people's clusters relate to their age, diagnosis, session or anything else."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from html import escape
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import _defaults
from .._atlas.atlas import Atlas
from .._engine.intervals import Correction, assess
from .._engine.least_squares import (
    LeastSquares,
    adjust_flips,
    flip_p_values,
    flip_test,
    sum_squares,
)
from .._support.errors import InputError, warn
from .._support.wording import distinct, join_words
from . import findings
from .confounders import Confounder, Question, find_confounders
from .design import Design, Designs, two_groups, variables_of
from .families import families_of
from .formula import Formula, read_formula
from .inference import check_test_options
from .inputs import LabelledCurves, encode_labels, read_data, training_data
from .people import OWN_VARIABLES, Measurements, measure_people, row_index, without_responses
from .result import Result
from .shared_response import person_synchrony
from .tables import add_words, network_members

logger = logging.getLogger(__name__)

FRAMES = ("omnibus", "clusters", "networks", "loadings", "connections")

_NAMING = ["term", "level", "reference"]
_RESPONSE_FLIPS = 99
_CLEAR_RESPONSE = 5  # standard deviations above what those flips give
_CONFOUNDER_COLUMNS: dict[str, Any] = {
    "term": str,
    "adjusted_for": str,
    "p_related": float,
    "separable": bool,
    "n_rows": int,
    "statistic": float,
    "p": float,
    "n_loadings": "Int64",
    "n_connections": "Int64",
}


class _Outcomes(NamedTuple):
    """One row of `labels` for each column of `values` (n, tests)."""

    labels: pd.DataFrame
    values: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Regression:
    """The tests of one formula, from the whole map down to single loadings.

    Each frame has ``term``, spelt as in the formula or named as a contrast, and ``p``. Those from
    ``clusters`` to ``synchrony`` have ``q``, corrected within each term and frame, and
    ``significant``. Those from ``networks`` on also have ``level`` and ``reference``, which are
    empty for a slope, ``estimate``, ``se``, ``z``, ``df``, ``ci_low`` and ``ci_high``. An estimate
    is the change for one unit, or the level minus the reference. ``effect_size`` is its partial
    correlation. ``value_reference`` and ``value_level`` are the adjusted means of those two
    levels, or those at 1 SD below and above the mean of a number.

    Attributes
    ----------
    omnibus : pandas.DataFrame
        Whether each term relates to the loadings at all, with a factor's levels together. Its
        ``statistic`` is the mean squared z, which is about 1 by chance, and ``p`` is 0.001 or
        more. ``n_rows`` and ``n_families`` count those used.
    clusters : pandas.DataFrame
        The same test in each ``cluster``.
    networks : pandas.DataFrame
        The mean loading of each ``cluster``, ``network`` and ``hemisphere``. It has no rows when
        the parcels have no networks.
    loadings : pandas.DataFrame
        The loading of each parcel (``index``, ``name``) and ``cluster``.
    connections : pandas.DataFrame
        The correlation of ``cluster_a`` and ``cluster_b``.
    synchrony : pandas.DataFrame
        How closely each ``cluster`` follows other people's. It has no rows under free timing.
    robustness : pandas.DataFrame
        The omnibus test at each ``n_clusters`` of the model's resolutions.
    confounders : pandas.DataFrame
        Each term that goes with motion, site, scanner, protocol, TR or scan length (``p_related``),
        where the formula lacks that: its omnibus test when ``adjusted_for`` that column, and the
        ``n_loadings`` and ``n_connections`` still significant. Unless the two are ``separable``,
        those are missing.
    formula, contrasts, alpha, correction
        As they were given.
    subjects : list of str
        The rows that were used.
    design
        The matrix that was fitted, and how each variable was read.
    warnings : list of str
        Who was left out, and what may confound a term.
    atlas, parcels, cluster_names, cluster_labels
        The model's. The labels are the names, with tentative clusters marked.
    correlations, credit
        The model's correlations between its clusters (K, K), and a line that says what made it.
    """

    omnibus: pd.DataFrame
    clusters: pd.DataFrame
    networks: pd.DataFrame
    loadings: pd.DataFrame
    connections: pd.DataFrame
    synchrony: pd.DataFrame
    robustness: pd.DataFrame
    confounders: pd.DataFrame
    formula: str
    contrasts: dict[str, str]
    alpha: float
    correction: Correction
    subjects: list[str]
    warnings: list[str]
    atlas: Atlas | None
    parcels: pd.DataFrame
    cluster_names: tuple[str, ...]
    cluster_labels: list[str]
    correlations: np.ndarray | None  # release 0.1 saved none
    credit: str
    design: Design
    _questions: dict[str, Question] = field(kw_only=True)
    _outcomes: dict[str, _Outcomes] = field(kw_only=True)
    _people: list[str] = field(kw_only=True)  # each used row's person

    def summary(self) -> pd.DataFrame:
        """Give each term's omnibus test, and its number of significant rows in each other frame."""
        table = self.omnibus[["term", "statistic", "p"]].set_index("term")
        for name in (*FRAMES[1:], "synchrony"):
            if len(frame := getattr(self, name)):
                table[name] = frame.groupby("term")["significant"].sum()
        return table

    def describe(self, term: str) -> str:
        """Say where a term or contrast shows, by how much, and what might explain that away."""
        term = check_term(self, term)
        return f"{findings.finding(self, term)} {findings.confounding(self, term)}".strip()

    def __repr__(self) -> str:
        return f"{self._heading()}\n{self.summary().to_string(float_format='{:.3f}'.format)}"

    def _repr_html_(self) -> str:
        cautions = "".join(f"<li>{escape(caution)}</li>" for caution in self.warnings)
        table = self.summary().to_html(float_format="{:.3f}".format, border=0)
        html = f"<p>{escape(self._heading())}</p>{table}<ul>{cautions}</ul>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{html}</div>'

    def _heading(self) -> str:
        return (
            f"Regression on {self.formula!r} in {len(self.subjects):,} rows. "
            f"Counts are of q ≤ {self.alpha:g} ({self.correction})."
        )


def regress(
    result: Result,
    X: Any,
    formula: str,
    data: pd.DataFrame | None = None,
    *,
    groups: Any = None,
    contrasts: Mapping[str, str] | None = None,
    alpha: float = _defaults.ALPHA,
    correction: Correction = _defaults.CORRECTION,
) -> Regression:
    """Test how people's loadings and connections depend on some variables.

    Each term is adjusted for all the others. Errors allow for unequal variances, families and
    repeated sessions. A row that lacks a variable is left out, with a warning.

    Parameters
    ----------
    X : Cohort, ndarray of shape (n_subjects, n_times, n_parcels), or list
        As in `subject_loadings`.
    formula : str
        A right-hand side, such as ``"age + sex + C(diagnosis, 'Control')"``. Text columns are
        factors, and ``C(site)`` makes one of numbers. ``a * b`` adds an interaction. It may also
        name ``noise_share``, ``n_volumes``, ``t_r``, and the loader's ``mean_fd``, ``n_censored``
        and ``session``.
    data : pandas.DataFrame, optional
        The variables, indexed by subject ID, or in the order of an `X` that has no IDs. Defaults
        to ``X.participants``.
    groups : array-like of shape (n_subjects,), optional
        Families, as in `fit`. Defaults to those of the fit. A person's sessions are always one.
    contrasts : dict of str to str, optional
        Weighted differences of levels, each tested like a term under its name, such as
        ``{"patients": "(ADHD + ASD)/2 - control"}``.
    alpha, correction
        As in `inference`.

    Returns
    -------
    Regression
        The data frames ``omnibus``, ``clusters``, ``networks``, ``loadings``, ``connections``,
        ``synchrony``, ``robustness`` and ``confounders``.
    """
    check_test_options(alpha, correction)
    rows = read_data(X, any_lengths=True)
    table = variables_of(rows, data)
    parsed = read_formula(formula, dict.fromkeys([*table.columns, *OWN_VARIABLES]))
    families = families_of(result, X, rows, groups, table)
    table = _with_participants(table, rows)
    people = measure_people(result, X, with_courses=rows.curves.is_locked, with_resolutions=True)
    return regress_people(people, parsed, table, families, alpha, correction, contrasts=contrasts)


def compare_groups(
    result: Result,
    X: Any,
    labels: Any,
    alpha: float = _defaults.ALPHA,
    correction: Correction = _defaults.CORRECTION,
) -> pd.DataFrame:
    """Test whether the loadings differ between two groups of subjects.

    This is `regress` on the group alone, and gives the tests of its ``loadings``. Families given
    to `fit` stay together in the errors, even if they span both groups.

    Parameters
    ----------
    X : Cohort or array-like of shape (n_subjects, n_times, n_parcels)
        The data of the fit.
    labels : array-like of shape (n_subjects,)
        Two distinct values. A subject with None or NaN is left out, with a warning. A Series
        or a mapping is joined to a cohort by subject ID.
    alpha, correction
        As in `inference`.

    Returns
    -------
    pandas.DataFrame
        ``index``, ``name``, ``cluster``, the two labels in sorted order as ``first`` and
        ``second``, the means of their people's loadings as ``loading_first`` and
        ``loading_second``, and ``difference`` (first minus second), then the columns of
        `inference` from ``se`` on, and the groups' sizes ``n_first`` and ``n_second``.
    """
    check_test_options(alpha, correction)
    training_data(result, X)  # which refuses other data
    people = measure_people(result, X, with_courses=result.is_locked)
    families = families_of(result, X, people.data, None)
    return compare_people(people, labels, families, alpha, correction)


def compare_people(
    people: Measurements,
    labels: Any,
    families: np.ndarray,
    alpha: float = _defaults.ALPHA,
    correction: Correction = _defaults.CORRECTION,
) -> pd.DataFrame:
    """Do the work of `compare_groups`, for people who are already measured."""
    codes, found = encode_labels(labels, people.data, "labels", allow_missing=True)
    group = np.array([*found, None], dtype=object)[codes]
    first, second = two_groups(group[people.usable], families[people.usable], "labels")
    # The second is the reference, so that an estimate is the first minus the second.
    sides = pd.Series(group).map({second: "a", first: "b"})
    table = pd.DataFrame({"group": sides.to_numpy()}, row_index(people.data))
    own_column = {getattr(labels, "name", None)} - {"group"}
    table = _with_participants(table, people.data).drop(columns=list(own_column), errors="ignore")
    formula = read_formula("group", table.columns)
    regression = regress_people(people, formula, table, families, alpha, correction)

    tests, sizes = regression.loadings, regression.design.variables["group"].value_counts()
    comparison = tests[["index", "name", "cluster"]].assign(
        first=first,
        second=second,
        loading_first=tests["value_level"],
        loading_second=tests["value_reference"],
        difference=tests["estimate"],
        **tests.loc[:, "se":"significant"].drop(columns="df"),
        n_first=sizes["b"],
        n_second=sizes["a"],
    )
    comparison.attrs = {"alpha": alpha, "correction": correction}  # for the report's methods text
    return comparison


def regress_people(
    people: Measurements,
    formula: Formula,
    table: pd.DataFrame,
    families: np.ndarray,
    alpha: float = _defaults.ALPHA,
    correction: Correction = _defaults.CORRECTION,
    designs: Designs | None = None,
    contrasts: Mapping[str, str] | None = None,
) -> Regression:
    """Do the work of `regress`, for people who are already measured."""
    result, usable = people.result, people.usable
    measured = {name: own for name, own in people.variables().items() if name not in table}
    table = table.assign(**measured).iloc[usable]
    design = (designs or Designs()).of(formula, table, families[usable])
    for description in design.descriptions:
        logger.info("%s", description)
    questions = _questions_of(design, contrasts or {})
    rows, cautions = usable[design.rows], list(design.warnings)
    tester = _Tester(design.model, alpha, correction, result.options["random_state"])

    is_locked = people.leftovers.size > 0
    synchrony = person_synchrony(people, families)[rows] if is_locked else None
    if is_locked and (terms := _terms_with_own_response(people, rows, design, tester.seed)):
        values = _values_without_responses(people, rows, design.model)
        cautions.append(
            f"In {formula.text!r}, the response that people share at each moment varies with "
            f"{join_words(terms)}. It was removed before their loadings and connections were "
            "tested, so those differ from subject_loadings and subject_table."
        )
    else:
        values = _Values.of(people, rows)
    outcomes = _outcomes_of(people, values, synchrony)
    omnibus, clusters, robustness = _test_maps(values, questions, tester)
    frames = {
        name: add_words(result, _test_each(own, design, questions, tester))
        for name, own in outcomes.items()
    }
    confounders = find_confounders(design, questions, table, tester.seed)
    subjects = list(design.variables.index)
    regression = Regression(
        omnibus.assign(n_rows=len(rows), n_families=design.model.families.max() + 1),
        add_words(result, clusters),
        **frames,
        robustness=robustness,
        confounders=pd.DataFrame(
            [_test_adjusted(own, outcomes, tester) for own in confounders],
            columns=list(_CONFOUNDER_COLUMNS),
        ).astype(_CONFOUNDER_COLUMNS),
        formula=formula.text,
        contrasts=dict(contrasts or {}),
        alpha=alpha,
        correction=correction,
        subjects=subjects,
        warnings=[],
        atlas=result.atlas,
        parcels=result.parcels,
        cluster_names=result.cluster_names,
        cluster_labels=result.cluster_labels,
        correlations=None if result.fit.factors is None else result.fit.correlations,
        credit=result.credit,
        design=design,
        _questions=questions,
        _outcomes=outcomes,
        _people=list(np.array(who)[rows]) if (who := people.data.people) else subjects,
    )
    for term in dict.fromkeys(regression.confounders["term"]):
        cautions.append(f"Formula {formula.text!r}. {findings.confounding(regression, term)}")
    return replace(regression, warnings=[warn(text) for text in cautions])


def _with_participants(table: pd.DataFrame, data: LabelledCurves) -> pd.DataFrame:
    """Add a cohort's other columns, which may confound a term though the user passed them over."""
    if data.cohort is None:
        return table
    known = variables_of(data, None).set_axis(table.index)
    return pd.concat([table, known.drop(columns=table.columns, errors="ignore")], axis=1)


def _questions_of(design: Design, contrasts: Mapping[str, str]) -> dict[str, Question]:
    identity = np.eye(design.model.design.shape[1])
    questions = {
        term: Question(
            identity[own], [design.coefficients[c][1:] for c in own], design.columns_of(term)
        )
        for term, own in design.terms.items()
    }
    if not isinstance(contrasts, Mapping):
        raise InputError(f"contrasts is {contrasts!r}. Pass a dict such as {{'name': 'a - b'}}.")
    for name, expression in contrasts.items():
        if not isinstance(name, str) or not name.strip() or name in questions:
            raise InputError(f"A contrast is called {name!r}. Give it a name that no term has.")
        weights, columns = design.contrast(expression)
        questions[name] = Question(weights[None], [("", "")], columns)
    return questions


# What is tested.


class _Values(NamedTuple):
    """What was measured in the rows of a design."""

    connections: np.ndarray  # (n, K, K)
    loadings: dict[int, np.ndarray]  # (n, p, k) at each resolution, the model's own first

    @classmethod
    def of(cls, people: Measurements, rows: np.ndarray) -> "_Values":
        """Take some `rows`, without a copy if they are all."""
        chosen = slice(None) if len(rows) == len(people.loadings) else rows
        each = [people.loadings, *people.resolutions.values()]
        return cls(people.connections[chosen], {own.shape[2]: own[chosen] for own in each})


def _terms_with_own_response(
    people: Measurements, rows: np.ndarray, design: Design, seed: int
) -> list[str]:
    """Find the terms with which the time-locked response clearly varies, in the clusters or not.

    A response that only some people share is in their covariance, and would pass for loadings.
    """
    both = (people.courses, people.leftovers)
    sets = [np.nan_to_num(own[rows].reshape(len(rows), -1), copy=False) for own in both]
    identity, terms = np.eye(design.model.design.shape[1]), []
    for term, columns in design.terms.items():
        flips = flip_test(design.model, identity[columns], sets, seed, _RESPONSE_FLIPS)
        if (flips[0] > flips[1:].mean(axis=0) + _CLEAR_RESPONSE * flips[1:].std(axis=0)).any():
            terms.append(term)
    return terms


def _values_without_responses(
    people: Measurements, rows: np.ndarray, model: LeastSquares
) -> _Values:
    """Measure each row again, less the response that the design predicts for it."""
    basis = np.zeros((len(people.loadings), model.basis.shape[1]))
    basis[rows] = model.basis
    values = _Values.of(without_responses(people, basis), rows)
    # That mixes a share h of the others into each row, so that the rows differ too little.
    leverages = np.vecdot(model.basis, model.basis).clip(max=1 / 3)[:, None]

    def widened(own: np.ndarray) -> np.ndarray:
        left = model.residuals(own.reshape(len(own), -1))
        return own + model.residuals(left * leverages / (1 - 2 * leverages)).reshape(own.shape)

    return _Values(widened(values.connections), {k: widened(v) for k, v in values.loadings.items()})


def _outcomes_of(
    people: Measurements, values: _Values, synchrony: np.ndarray | None
) -> dict[str, _Outcomes]:
    """Lay out the values under the names of the frames that test them."""
    result, n_rows = people.result, len(values.connections)
    loadings, numbers = values.loadings[result.fit.n_clusters], result.cluster_numbers
    cells, members = network_members(result)
    members = members[people.present]
    cells, members = cells[members.any(axis=0)], members[:, members.any(axis=0)]
    # Amplitudes are not tested: a network's own cannot be told from its parcels' gain or noise.
    first, second = np.triu_indices(len(numbers), 1)
    pairs = {"measure": "correlation", "cluster_a": first + 1, "cluster_b": second + 1}
    return {
        "networks": _Outcomes(
            numbers.merge(cells, how="cross"),
            (loadings.mT @ (members / members.sum(axis=0))).reshape(n_rows, -1),
        ),
        "loadings": _Outcomes(result.loading_rows(people.present), loadings.reshape(n_rows, -1)),
        "connections": _Outcomes(pd.DataFrame(pairs), values.connections[:, first, second]),
        "synchrony": _Outcomes(numbers[:0], np.empty((n_rows, 0)))
        if synchrony is None
        else _Outcomes(numbers, synchrony),
    }


# The tests.


@dataclass(frozen=True)
class _Tester:
    """A design, with the options of its tests."""

    model: LeastSquares
    alpha: float
    correction: Correction
    seed: int

    def whole(self, weights: np.ndarray, values: np.ndarray) -> dict[str, float]:
        """Test all of some `values` (n, ...) together."""
        flips = flip_test(self.model, weights, [values.reshape(len(values), -1)], self.seed)[:, 0]
        return {"statistic": flips[0], "p": float(flip_p_values(flips))}

    def each(
        self, weights: np.ndarray, values: np.ndarray, residuals: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Test each of the sums in `weights` in each of the `values`, all corrected together."""

        def errors_of(contrast: np.ndarray) -> np.ndarray:
            errors = self.model.errors(contrast, residuals)
            # Only these two ask how the tests are correlated, which takes much memory.
            is_needed = self.correction in ("max_z", "fdp")
            return errors if is_needed else np.sqrt(sum_squares(errors))[None]

        of_rows = weights @ self.model.weights
        estimates = of_rows @ values
        explained = estimates / np.linalg.norm(of_rows, axis=1, keepdims=True)
        totals = np.sqrt(np.square(explained) + sum_squares(residuals))
        degrees = np.repeat(list(map(self.model.degrees, weights)), values.shape[1])
        errors = np.hstack(list(map(errors_of, weights)))
        options: dict[str, Any] = {"alpha": self.alpha, "correction": self.correction}
        tests = assess(estimates.ravel(), errors, degrees, **options, seed=self.seed)
        sizes = (explained / np.where(totals > 0, totals, np.inf)).ravel()
        columns = {"estimate": estimates.ravel(), "se": tests["se"], "z": tests["z"], "df": degrees}
        columns |= {**tests, "effect_size": sizes}
        # A value that is the same for everyone shows no difference, and counts in no correction.
        for name in ("estimate", "z", "p", "q", "ci_low", "ci_high", "effect_size"):
            columns[name] = np.where(tests["se"] == 0, float(name in ("p", "q")), columns[name])
        return columns


def _test_maps(
    values: _Values, questions: dict[str, Question], tester: _Tester
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Give the frames ``omnibus``, ``clusters`` and ``robustness``."""
    (n_clusters, loadings), *others = values.loadings.items()
    by_cluster = np.ascontiguousarray(np.moveaxis(loadings, 2, 0))  # Every term reads it again.
    wholes, parts = [], []
    for term, (weights, _, _) in questions.items():
        flips = flip_test(tester.model, weights, by_cluster, tester.seed)
        p, q = flip_p_values(flips), adjust_flips(tester.correction, flips[:, 1:])
        tests = {"cluster": np.arange(n_clusters) + 1, "statistic": flips[0, 1:], "p": p[1:]}
        parts.append(
            pd.DataFrame({"term": term, **tests, "q": q, "significant": q <= tester.alpha})
        )
        by_k = {k: tester.whole(weights, own) for k, own in others}
        by_k[n_clusters] = {"statistic": flips[0, 0], "p": p[0]}
        wholes += [{"term": term, "n_clusters": k, **by_k[k]} for k in sorted(by_k)]
    robustness = pd.DataFrame(wholes)
    omnibus = robustness[robustness["n_clusters"] == n_clusters].drop(columns="n_clusters")
    return omnibus.reset_index(drop=True), pd.concat(parts, ignore_index=True), robustness


def _test_each(
    outcomes: _Outcomes, design: Design, questions: dict[str, Question], tester: _Tester
) -> pd.DataFrame:
    """Test each coefficient and contrast in each outcome."""
    labels, values = outcomes
    residuals, coefficients = design.model.residuals(values), design.model.weights @ values
    parts = []
    for term, question in questions.items():
        table = pd.DataFrame([(term, *own) for own in question.levels], columns=_NAMING)
        references, levels = _sides(design, term, question) @ coefficients
        parts.append(
            table.merge(labels, how="cross").assign(
                **tester.each(question.weights, values, residuals),
                value_reference=references.ravel(),
                value_level=levels.ravel(),
            )
        )
    return pd.concat(parts, ignore_index=True)


def _sides(design: Design, term: str, question: Question) -> np.ndarray:
    """Give weights (2, q, d) for the two means that each estimate compares, where it has such."""
    sides = np.full((2, *question.weights.shape), np.nan)
    if term not in design.terms or len(question.columns) > 1:
        return sides
    means, matrix = design.means(term), design.model.design
    centre, own = matrix.mean(axis=0), design.terms[term]  # The other terms stay at their means.
    for row, (level, reference) in enumerate(question.levels):
        if level in means and reference in means:
            sides[:, row] = centre
            sides[:, row, own] = means[reference][own], means[level][own]
        elif not level:
            step = question.weights[row] * (matrix @ question.weights[row]).std(ddof=1)
            sides[:, row] = centre - step, centre + step
    return sides


def _test_adjusted(
    confounder: Confounder, outcomes: dict[str, _Outcomes], tester: _Tester
) -> dict[str, Any]:
    """Give one row of the frame ``confounders``."""
    term, column, p, rows, adjusted = confounder
    row = {"term": term, "adjusted_for": column, "p_related": p, "n_rows": len(rows)}
    if adjusted is None:
        return row | {"separable": False}
    model, weights = adjusted
    tester = replace(tester, model=model)
    row |= tester.whole(weights, outcomes["loadings"].values[rows])
    for name in ("loadings", "connections"):
        values = outcomes[name].values[rows]
        row[f"n_{name}"] = tester.each(weights, values, model.residuals(values))[
            "significant"
        ].sum()
    return row | {"separable": True}


# The people behind one row of a regression.


class AdjustedValues(NamedTuple):
    """One value for each row that was used, with the other terms held at their means."""

    frame: str
    test: pd.Series  # the row of that frame
    n_candidates: int  # the tests among which it is the strongest
    variables: pd.DataFrame  # the term's own
    others: list[str]  # the terms that are adjusted for
    adjusted: np.ndarray
    fitted: np.ndarray
    people: list[str]


def people_behind(regression: Regression, row: Any) -> AdjustedValues:
    """Find the strongest single test that agrees with `row`, and the values that it rests on."""
    if isinstance(row, pd.DataFrame):
        if len(row) != 1:
            raise InputError(f"Got {len(row)} rows of results. Pass one, such as frame.iloc[0].")
        row = row.iloc[0]
    wanted = {"term": row} if isinstance(row, str) else dict(row)
    term = check_term(regression, wanted.get("term"))
    frame = "loadings"
    if wanted.keys() & {"measure", "cluster_a", "cluster_b"}:
        frame = "connections"
    elif "network" in wanted:
        frame = "networks"
    elif wanted.keys() >= {"cluster", "estimate"} and not wanted.keys() & {"index", "name"}:
        frame = "synchrony"
    labels, values = regression._outcomes[frame]
    tests = getattr(regression, frame)
    tests = tests[tests["term"] == term].reset_index(drop=True)
    keys = {key: wanted[key] for key in ("level", *labels) if not pd.isna(wanted.get(key))}
    for key, value in keys.items():
        tests = tests[tests[key] == value]
    if tests["p"].isna().all():
        raise InputError(
            f"regression.{frame} has no test of {term} with {keys}. Pass one of its rows."
        )
    position = findings.strongest(tests)

    design = regression.design
    own = values[:, position % len(labels)]
    columns = regression._questions[term].columns
    others = [name for name in design.terms if not set(design.columns_of(name)) <= set(columns)]
    shown = [column for name, own in design.terms.items() if name not in others for column in own]
    held = np.setdiff1d(np.arange(design.model.design.shape[1]), shown)
    matrix, coefficients = design.model.design, design.model.weights @ own
    nuisance = (matrix[:, held] - matrix[:, held].mean(axis=0)) @ coefficients[held]
    return AdjustedValues(
        frame,
        tests.loc[position],
        len(tests),
        design.variables[columns],
        others,
        own - nuisance,
        matrix @ coefficients - nuisance,
        regression._people,
    )


def check_term(regression: Regression, term: Any) -> str:
    """Accept a term or a contrast, or the only column of a term."""
    design = regression.design
    if isinstance(term, str) and term in regression._questions:
        return term
    by_column = [name for name in design.terms if design.columns_of(name) == [term]]
    if len(by_column) != 1:
        raise InputError(
            f"The regression has no term {term!r}. Choose from {distinct(regression._questions)}."
        )
    return by_column[0]
