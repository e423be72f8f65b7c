"""How people's clusters relate to their age, diagnosis, session or anything else."""

from dataclasses import dataclass, field
from html import escape
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import _defaults
from .._atlas.atlas import Atlas
from .._engine.intervals import Correction, assess
from .._engine.least_squares import adjust_flips, flip_p_values, flip_test, sum_squares
from .._support.errors import InputError, warn
from .._support.wording import distinct
from .design import Design, Designs, confounds_left_out, families_of, two_groups, variables_of
from .formula import Formula, read_formula
from .inference import check_test_options
from .inputs import came_z_scored, encode_labels, read_data, training_data
from .people import NOISE_SHARE, Measurements, measure_people, row_index
from .result import Result
from .tables import add_words, network_members

FRAMES = ("omnibus", "clusters", "networks", "loadings", "connections")


class _Outcomes(NamedTuple):
    """One row of `labels` for each column of `values` (n, tests)."""

    labels: pd.DataFrame
    values: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Regression:
    """The tests of one formula, from the whole map down to single loadings.

    Each frame has ``term``, spelt as in the formula, and ``p``. Those below the first have ``q``,
    corrected within each term and frame, and ``significant``. The last three have ``level`` and
    ``reference``, which are empty for a slope, ``estimate``, ``se``, ``z``, ``df``, ``ci_low``
    and ``ci_high``. An estimate is the change for one unit, or the level minus the reference.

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
        The ``measure`` of ``cluster_a`` and ``cluster_b``: their correlation, or the amplitude
        where they are the same.
    formula : str
        As it was given.
    alpha, correction
        As they were given.
    subjects : list of str
        The rows that were used.
    warnings : list of str
        Who was left out, and what may confound a term.
    atlas, parcels, cluster_names
        The model's.
    """

    omnibus: pd.DataFrame
    clusters: pd.DataFrame
    networks: pd.DataFrame
    loadings: pd.DataFrame
    connections: pd.DataFrame
    formula: str
    alpha: float
    correction: Correction
    subjects: list[str]
    warnings: list[str]
    atlas: Atlas | None
    parcels: pd.DataFrame
    cluster_names: tuple[str, ...]
    _design: Design = field(kw_only=True)
    _outcomes: dict[str, _Outcomes] = field(kw_only=True)
    _people: list[str] = field(kw_only=True)  # each used row's person

    def summary(self) -> pd.DataFrame:
        """Give each term's omnibus test, and its number of significant rows in each other frame."""
        table = self.omnibus[["term", "statistic", "p"]].set_index("term")
        for name in FRAMES[1:]:
            if len(frame := getattr(self, name)):
                table[name] = frame.groupby("term")["significant"].sum()
        return table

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
    alpha: float = _defaults.ALPHA,
    correction: Correction = _defaults.CORRECTION,
) -> Regression:
    """Test how people's loadings, amplitudes and correlations depend on some variables.

    Each term is adjusted for all the others. Errors allow for unequal variances, families and
    repeated sessions. A row that lacks a variable is left out, with a warning.

    Parameters
    ----------
    X : Cohort, ndarray of shape (n_subjects, n_times, n_parcels), or list
        As in `subject_loadings`.
    formula : str
        A right-hand side, such as ``"age + sex + C(diagnosis, 'Control')"``. Text columns are
        factors, and ``C(site)`` makes one of numbers. ``a * b`` adds an interaction. It may also
        name ``noise_share``, and the loader's ``mean_fd``, ``n_censored`` and ``session``.
    data : pandas.DataFrame, optional
        The variables, indexed by subject ID, or in the order of an `X` that has no IDs. Defaults
        to ``X.participants``.
    groups : array-like of shape (n_subjects,), optional
        Families, as in `fit`. Defaults to those of the fit. A person's sessions are always one.
    alpha, correction
        As in `inference`.

    Returns
    -------
    Regression
        The data frames ``omnibus``, ``clusters``, ``networks``, ``loadings`` and ``connections``.
    """
    check_test_options(alpha, correction)
    rows = read_data(X, any_lengths=True)
    table = variables_of(rows, data)
    parsed = read_formula(formula, dict.fromkeys([*table.columns, NOISE_SHARE]))
    families = families_of(result, X, rows, groups)
    return regress_people(measure_people(result, X), parsed, table, families, alpha, correction)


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
    people = measure_people(result, X)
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
    formula = read_formula("group", table.columns)
    regression = regress_people(people, formula, table, families, alpha, correction)

    design, tests = regression._design, regression.loadings
    intercepts = design.model.weights[0] @ regression._outcomes["loadings"].values
    sizes = design.variables["group"].value_counts()
    comparison = tests[["index", "name", "cluster"]].assign(
        first=first,
        second=second,
        loading_first=intercepts + tests["estimate"],
        loading_second=intercepts,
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
) -> Regression:
    """Do the work of `regress`, for people who are already measured."""
    if NOISE_SHARE not in table:
        table = table.assign(**{NOISE_SHARE: people.noise_share})
    usable = people.usable
    table = table.iloc[usable]
    design = (designs or Designs()).of(formula, table, families[usable])
    confounds = confounds_left_out(design, table, came_z_scored(people.data))
    cautions = [warn(text) for text in (*design.warnings, *confounds)]
    rows = usable[design.rows]
    outcomes = _outcomes_of(people, rows)
    result = people.result
    seed = result.options["random_state"]
    loadings = outcomes["loadings"].values.reshape(len(rows), *people.loadings.shape[1:])
    by_cluster = np.ascontiguousarray(np.moveaxis(loadings, 2, 0))  # Every term reads it again.
    whole, parts = [], []
    for term, columns in design.terms.items():
        flips = flip_test(design.model, columns, by_cluster, seed)
        tests = pd.DataFrame({"term": term, "statistic": flips[0], "p": flip_p_values(flips)})
        tests.insert(1, "cluster", tests.index)
        whole.append(tests[:1].drop(columns="cluster"))
        parts.append(tests[1:].assign(q=adjust_flips(correction, flips[:, 1:])))
    omnibus, clusters = (pd.concat(own, ignore_index=True) for own in (whole, parts))
    frames = {
        name: add_words(result, _coefficients(design, own, alpha, correction, seed))
        for name, own in outcomes.items()
    }
    subjects = list(design.variables.index)
    return Regression(
        omnibus.assign(n_rows=len(rows), n_families=design.model.families.max() + 1),
        add_words(result, clusters.assign(significant=clusters["q"] <= alpha)),
        frames["networks"],
        frames["loadings"],
        frames["connections"],
        formula.text,
        alpha,
        correction,
        subjects,
        cautions,
        result.atlas,
        result.parcels,
        result.cluster_names,
        _design=design,
        _outcomes=outcomes,
        _people=list(np.array(who)[rows]) if (who := people.data.people) else subjects,
    )


def _outcomes_of(people: Measurements, rows: np.ndarray) -> dict[str, _Outcomes]:
    """Give some rows' values, under the names of the frames that test them."""
    result = people.result
    loadings = people.loadings if len(rows) == len(people.loadings) else people.loadings[rows]
    cells, members = network_members(result)
    members = members[people.present]
    cells, members = cells[members.any(axis=0)], members[:, members.any(axis=0)]
    first, second = np.triu_indices(loadings.shape[2])
    pairs = pd.DataFrame(
        {
            "measure": np.where(first == second, "amplitude", "correlation"),
            "cluster_a": first + 1,
            "cluster_b": second + 1,
        }
    )
    return {
        "networks": _Outcomes(
            result.cluster_numbers.merge(cells, how="cross"),
            (loadings.mT @ (members / members.sum(axis=0))).reshape(len(rows), -1),
        ),
        "loadings": _Outcomes(result.loading_rows(people.present), loadings.reshape(len(rows), -1)),
        "connections": _Outcomes(pairs, people.connections[:, first, second][rows]),
    }


def _coefficients(
    design: Design, outcomes: _Outcomes, alpha: float, correction: Correction, seed: int
) -> pd.DataFrame:
    """Test each coefficient in each outcome. A term's levels are corrected together."""
    model, parts = design.model, []
    residuals = model.residuals(outcomes.values)

    def errors_of(column: int) -> np.ndarray:
        errors = model.errors(column, residuals)
        # Only these two ask how the tests are correlated, which takes much memory.
        return errors if correction in ("max_z", "fdp") else np.sqrt(sum_squares(errors))[None]

    for columns in design.terms.values():
        table = pd.DataFrame([design.coefficients[column] for column in columns])
        table = table.merge(outcomes.labels, how="cross")
        estimates = (model.weights[columns] @ outcomes.values).ravel()
        degrees = np.repeat([model.degrees(column) for column in columns], len(outcomes.labels))
        errors = np.hstack([errors_of(column) for column in columns])
        tests = assess(estimates, errors, degrees, alpha=alpha, correction=correction, seed=seed)
        table = table.assign(estimate=estimates, **tests)
        table.insert(list(table).index("p"), "df", degrees)
        parts.append(table)
    return pd.concat(parts, ignore_index=True)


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
    position = tests["p"].idxmin()

    design = regression._design
    own = values[:, position % len(labels)]
    columns = design.columns_of(term)
    others = [name for name in design.terms if not set(design.columns_of(name)) <= set(columns)]
    held = [column for name in others for column in design.terms[name]]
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
    """Accept one of the formula's terms, or the only column of one."""
    design = regression._design
    if isinstance(term, str) and term in design.terms:
        return term
    by_column = [name for name in design.terms if design.columns_of(name) == [term]]
    if len(by_column) != 1:
        raise InputError(
            f"The regression has no term {term!r}. Choose from {distinct(design.terms)}."
        )
    return by_column[0]
