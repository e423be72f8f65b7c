"""A regression's results in sentences: where, which way, by how much, and how surely."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from .._cohort.columns import MEASURES
from .._engine.least_squares import N_FLIPS
from .._support.wording import count, join_words, some

if TYPE_CHECKING:
    from .regression import Regression

_NOUNS = {
    "networks": "networks' means",
    "loadings": "single loadings",
    "connections": "connections",
    "synchrony": "synchrony",
}


def headline(regression: "Regression", term: str) -> str:
    """Give a term's result in a few lines, for a reader who has its name before them."""
    p = _omnibus_p(regression, term)
    is_related = p <= regression.alpha
    text = f"{'Related' if is_related else 'No clear relation'} to the loadings ({_spell_p(p)})"
    frames = _frames_with_findings(regression, term)
    if is_related and frames[:1] in (["networks"], ["loadings"]):
        sentences = [f"{text}, most strongly in {_effect(regression, term, frames[0])}."]
    else:
        names = _clusters(regression, term) if is_related else []
        where = f", most in {some(names, 2)}" if names else ", but too thinly to say where"
        sentences = [f"{text}{where}." if is_related else f"{text}."]
        lead = "It shows" if is_related else "Even so, it shows"
        sentences += [f"{lead} in {_effect(regression, term, own)}." for own in frames[:1]]
    for row in _rows(regression.confounders, term).to_dict("records"):
        if not row["separable"]:
            sentences.append(f"It cannot be told apart from {_column(row)}.")
            continue
        is_gone = bool(frames) and row.get(f"n_{frames[0]}") == 0
        gone = f", and none of the {_NOUNS[frames[0]]} stands out" if is_gone else ""
        sentences.append(f"Adjusted for {_column(row)}, {_spell_p(row['p'])}{gone}.")
    return " ".join([*sentences, robustness_of(regression, term)]).strip()


def finding(regression: "Regression", term: str) -> str:
    """Say whether a term relates to the loadings, and give its strongest effect of each kind."""
    p, label = _omnibus_p(regression, term), regression.design.label(term)
    if p <= regression.alpha:
        names = _clusters(regression, term)
        where = f", most in {some(names)}" if names else ", though in no one cluster"
        sentences = [f"The loadings vary with {label} (omnibus {_spell_p(p)}){where}."]
    else:
        sentences = [
            f"The loadings as a whole show no clear relation to {label} (omnibus {_spell_p(p)})."
        ]
    sentences.append(robustness_of(regression, term))
    for frame in _frames_with_findings(regression, term):
        tests = _rows(getattr(regression, frame), term)
        sentences.append(
            f"It shows in {tests['significant'].sum():,} of {len(tests):,} tests of "
            f"{_NOUNS[frame]}, most strongly in {_effect(regression, term, frame)}."
        )
    return " ".join(filter(None, sentences))


def confounding(regression: "Regression", term: str) -> str:
    """Say what goes with a term that the formula lacks, and what becomes of the result."""
    p, label, sentences = _omnibus_p(regression, term), regression.design.label(term), []
    for row in _rows(regression.confounders, term).to_dict("records"):
        outcome = "The two cannot be told apart in these people."
        if row["separable"]:
            outcome = (
                f"Adjusted for it, the omnibus test has {_spell_p(row['p'])} (without, "
                f"{_spell_p(p)}), with {count(row['n_loadings'], 'loading')} and "
                f"{count(row['n_connections'], 'connection')} significant."
            )
        sentences.append(
            f"The formula leaves out {_column(row)}, which goes with {label}. {outcome}"
        )
    return " ".join(sentences)


def robustness_of(regression: "Regression", term: str) -> str:
    """Say whether the omnibus test gives the same answer at the model's other resolutions."""
    tests = _rows(regression.robustness, term).dropna()  # One cluster has no test.
    if len(tests) < 2:
        return ""
    is_found = tests["p"] <= regression.alpha
    found, missed = (list(tests["n_clusters"][own]) for own in (is_found, ~is_found))
    if found and missed:
        return (
            f"The answer depends on the number of clusters: p ≤ {regression.alpha:g} at "
            f"K = {join_words(found)}, and not at K = {join_words(missed, 'or')}."
        )
    if found:
        return f"The relation holds at K = {join_words(found)}."
    return f"The omnibus test finds nothing at K = {join_words(missed, 'or')}."


def strongest(tests: pd.DataFrame) -> Any:
    """Give the label of the largest significant estimate, or failing that of the least p.

    A parcel's loadings move together, so even a trifling change in one of them can have a small p.
    """
    sizes = tests["estimate"][tests["significant"]].abs()
    return sizes.idxmax() if len(sizes) else tests["p"].idxmin()


def _rows(frame: pd.DataFrame, term: str) -> pd.DataFrame:
    return frame[frame["term"] == term]


def _omnibus_p(regression: "Regression", term: str) -> float:
    return float(_rows(regression.omnibus, term)["p"].item())


def _spell_p(p: float) -> str:
    if pd.isna(p):  # With one cluster, no parcel has shares to compare.
        return "not testable"
    return f"p {'≤' if p <= 1 / (1 + N_FLIPS) else '='} {p:.2g}"


def _column(confounder: Any) -> str:
    name = confounder["adjusted_for"]
    return f"{MEASURES[name]} ({name})" if name in MEASURES else name


def _frames_with_findings(regression: "Regression", term: str) -> list[str]:
    """List the frames that have a significant row. A network says more than one parcel does."""
    frames = [own for own in _NOUNS if _rows(getattr(regression, own), term)["significant"].any()]
    return [own for own in frames if own != "loadings" or "networks" not in frames]


def _effect(regression: "Regression", term: str, frame: str) -> str:
    tests = _rows(getattr(regression, frame), term)
    best = tests.loc[strongest(tests)]
    return f"{_place(regression, frame, best)}: {_change(regression, best)}"


def _clusters(regression: "Regression", term: str) -> list[str]:
    tests = _rows(regression.clusters, term).sort_values("statistic", ascending=False)
    return [_cluster(regression, number) for number in tests["cluster"][tests["significant"]]]


def _cluster(regression: "Regression", number: Any) -> str:
    return f"“{regression.cluster_labels[int(number) - 1]}”"


def _place(regression: "Regression", frame: str, row: Any) -> str:
    if frame == "connections":
        first, second = (_cluster(regression, row[key]) for key in ("cluster_a", "cluster_b"))
        return f"the correlation of {first} with {second}"
    cluster = _cluster(regression, row["cluster"])
    if frame == "synchrony":
        return f"how closely {cluster} follows other people's"
    if frame == "networks":
        side = {"L": "left ", "R": "right "}.get(str(row["hemisphere"])[0].upper(), "")
        return f"the mean loading of {side}{row['network_name']} on {cluster}"
    region = row["region"] if isinstance(row["region"], str) else row["name"]
    return f"the loading of {region} on {cluster}"


def _change(regression: "Regression", row: Any) -> str:
    size = f"partial r = {row['effect_size']:.2f}, q = {row['q']:.1g}"
    low, high, term = row["value_reference"], row["value_level"], row["term"]
    if pd.isna(low):
        what = regression.design.describe(term, row["level"], row["reference"])
        way = "higher" if row["estimate"] > 0 else "lower"
        return f"{abs(row['estimate']):.2g} {way} for {what} ({size})"
    if row["level"]:
        return f"{high:.2f} in {row['level']} against {low:.2f} in {row['reference']} ({size})"
    return (
        f"it {'rises' if high > low else 'falls'} from {low:.2f} to {high:.2f} as "
        f"{regression.design.label(term)} goes from 1 SD below its mean to 1 SD above ({size})"
    )
