import numpy as np
import pandas as pd
import pytest

from funfmc_neuro import Cohort, InputError, load_atlas

GOOD = {"timeseries": np.zeros((2, 5, 3)), "subjects": ["a", "b"], "labels": ["x", "y", "z"]}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"timeseries": np.zeros((5, 3))}, r"shape \(5, 3\)"),
        ({"subjects": ["a"]}, "1 subjects"),
        ({"labels": ["x", "y", "x"]}, "'x' more than once"),
        ({"t_r": 0}, "t_r is 0"),
        ({"run_lengths": (2, 2)}, "5 volumes"),
    ],
)
def test_parts_that_disagree_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        Cohort(**GOOD | change)


def test_labels_must_be_in_the_atlas_order():
    atlas = load_atlas("Schaefer100-7")
    with pytest.raises(InputError, match="in its order"):
        Cohort(np.zeros((1, 2, 100)), ["a"], sorted(atlas.parcels["name"]), atlas)


def test_summaries_give_the_sizes_and_keep_names_as_text():
    exclusions = pd.DataFrame([{"kind": "subject", "name": "<script>", "reason": "short"}])
    cohort = Cohort(**GOOD, t_r=0.8, exclusions=exclusions, provenance={"task": "<img src=x>"})
    assert repr(cohort) == "<Cohort: 2 subjects × 5 volumes × 3 parcels>"
    html = cohort._repr_html_()
    assert "2 (1 more excluded)" in html and "0.8 s" in html and "&lt;script&gt;" in html
    assert "<script" not in html and "<img" not in html
