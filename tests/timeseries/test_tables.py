import csv
import gzip
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from funfmc_neuro import InputError
from funfmc_neuro._support.files import write_tsv
from funfmc_neuro._support.number_tables import read_number_table
from funfmc_neuro._support.text_tables import describe_lookalikes, read_text_table

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
NAMES = ["Précunéus", "Left insula", "a,b", "x;y", 'the "pole"', "V1", "<b>", "$x$", "=A1", "../up"]
TITLES = ["Parcel means", "Study 2, visit 1", "# made on 2024-01-01", "Export; final"]
reuses_tmp_path = settings(
    max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture]
)


@st.composite
def saved_tables(draw):
    """A table's values and header, and the bytes of one way to save it."""
    n_rows, n_columns = draw(st.integers(5, 14)), draw(st.integers(2, 10))
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    values = rng.normal(size=(n_rows, n_columns)) * draw(st.sampled_from([1e-7, 1, 1e4]))
    values[list(draw(st.sets(st.integers(0, n_rows - 1), max_size=2)))] = np.nan
    header = draw(st.none() | st.permutations(NAMES).map(lambda names: names[:n_columns]))
    separator, mark = draw(st.sampled_from([*zip("\t;| ,", "....."), *zip("\t; ", ",,,")]))  # noqa: B905
    missing = draw(st.sampled_from(["n/a", "NaN", "NA", "#N/A"]))
    rows = [
        [missing if np.isnan(x) else repr(x).replace(".", mark) for x in row]
        for row in values.tolist()
    ]
    corner = draw(st.sampled_from([None, "time", "Zeit"] + [""] * (separator != " ")))
    if corner is not None:
        first = draw(st.integers(0, 1))
        rows = [[str(first + i), *row] for i, row in enumerate(rows)]
    if header:
        rows.insert(0, header if corner is None else [corner, *header])

    text = io.StringIO()
    quoting = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    csv.writer(text, delimiter=separator, quoting=quoting, lineterminator="\n").writerows(rows)
    lines = text.getvalue().splitlines()
    for position in draw(st.lists(st.integers(0, len(lines)), max_size=3)):
        lines.insert(position, "")
    # A title that splits into over half as many cells as the table could be a damaged header,
    # which is refused below.
    titles = [title for title in TITLES if 2 * len(title.split(separator)) <= n_columns > 2]
    title = draw(st.sampled_from([None, *titles]))
    lines = [title, *lines] if title else lines
    ending = draw(st.sampled_from(["\n", "\r\n", "\r"]))
    content = (ending.join(lines) + draw(st.sampled_from(["", ending]))).encode(
        draw(st.sampled_from(ENCODINGS))
    )
    return values, header, content


@reuses_tmp_path
@given(saved_tables())
def test_every_way_to_save_a_table_gives_its_values(tmp_path, table):
    values, header, content = table
    (tmp_path / "a.txt").write_bytes(content)
    read = read_number_table(tmp_path / "a.txt")
    np.testing.assert_array_equal(read.values, values)
    assert read.header == header


@reuses_tmp_path
@given(st.binary(max_size=60) | st.text("01.,;-e\t\n \"#a'|/n²", max_size=60).map(str.encode))
def test_any_bytes_give_a_table_or_our_own_error(tmp_path, content):
    path = tmp_path / "a.txt"
    path.write_bytes(content)
    try:
        assert read_text_table(path).map(type).isin([str]).all(axis=None)
    except InputError as error:
        assert str(path) in str(error)
    try:
        values, header, index = read_number_table(path)
    except InputError as error:
        assert str(path) in str(error)
    else:
        assert header is None or len(header) == values.shape[1]
        assert index is None or len(index) == len(values)


@pytest.mark.parametrize("cell", ["≥65", "−1.5", "kg/m²", "К01", "contrôle"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_lone_character_beyond_ascii_is_not_garbled(tmp_path, cell, encoding):
    (tmp_path / "a.csv").write_text(f"id,x\nsub-0,{cell}\nsub-1,3\n", encoding=encoding)
    assert read_text_table(tmp_path / "a.csv")["x"].tolist() == [cell, "3"]


VALUES = np.array([[0.5, -1.25, 3], [2.5, 0.75, -4], [1.5, 2.25, 0], [-3.5, 1e-3, 8]])
FRAME = pd.DataFrame(VALUES, columns=["a", "b", "c"])


@pytest.mark.parametrize(
    "write",
    [
        lambda path: np.savetxt(path, VALUES, header="a b c"),
        lambda path: np.savetxt(path, VALUES, delimiter=",", header="a,b,c"),
        lambda path: path.write_text(FRAME.to_string()),
        lambda path: FRAME.to_csv(path, sep=" ", index_label=False, quoting=csv.QUOTE_NONNUMERIC),
        lambda path: FRAME.assign(time=[0, 0.8, 1.6, 2.4]).to_csv(path),
        lambda path: path.write_text("sep=;\n" + FRAME.to_csv(sep=";", decimal=",")),
        lambda path: path.write_text("Title,,\n,,\n" + FRAME.to_csv(index=False) + ",,\n"),
        lambda path: FRAME.to_csv(path, index=False, lineterminator=",\n"),
    ],
)
def test_the_habits_of_numpy_pandas_r_and_spreadsheets(tmp_path, write):
    write(tmp_path / "a.txt")
    values, header, _ = read_number_table(tmp_path / "a.txt")
    np.testing.assert_array_equal(values, VALUES)
    assert header == ["a", "b", "c"]


def test_gzipped_text_is_read(tmp_path):
    (tmp_path / "a.tsv.gz").write_bytes(gzip.compress(b"1.5\t2\n3\t4\n"))
    assert read_number_table(tmp_path / "a.tsv.gz").values.tolist() == [[1.5, 2], [3, 4]]


def test_a_parcel_named_like_a_clock_stays_a_parcel(tmp_path):
    FRAME.set_axis(["T", "TR", "time"], axis=1).to_csv(tmp_path / "a.csv", index=False)
    np.testing.assert_array_equal(read_number_table(tmp_path / "a.csv").values, VALUES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a;b\n1,234;2,345\n3,456;12,000\n", "decimals or thousands"),
        ("a;b\n1.234,5;2\n3;4\n", "decimals or thousands"),
        ("1,25,-3,5\n0,75,2,125\n", "may be decimal commas"),
        ("a,b\n1.5,2\n,\n3,4\n", "line 3, .* blank row or a censored volume"),
        (",\n1.5,2\n3,4\n", "line 1, .* blank row or a censored volume"),
        ("a,b,c\n1,2,3\n4,5\n7,8,9\n1,2,3\n", "line 3, has 2 cells"),
        ("a,b\n1.5,2\n#DIV/0!,4\n5,6\n", "line 3, has '#DIV/0!'"),
        ("1.5,oops,3\n4,5,6\n", "line 1, has 'oops'"),
        ("a,b\n1_000,2\n3,4\n", "'1_000'"),
        ('a,b\n1,"2\n3,4\n', "never closed"),
        ("Two words\n1.5 2 3\n0.5 5 6\n", "If it is a title, .* If it is the header"),
        ("Study 2, visit 1\n1.5 2 3 4 5 6\n0.5 5 6 7 8 9\n", "If it is a title"),
        ("a,b\n", "no numbers"),
        ("\n\n", "is empty"),
    ],
)
def test_an_ambiguous_or_damaged_file_is_named_with_its_cause(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_number_table(tmp_path / "a.csv")


def test_text_comes_back_as_it_was_written(tmp_path):
    table = pd.DataFrame({"participant_id": ["007", "1e3", "-x"], "=note": ["=A1", "a\tb", "'q"]})
    write_tsv(tmp_path / "a.tsv", table)
    assert read_text_table(tmp_path / "a.tsv").to_dict() == table.to_dict()


def test_empty_cells_do_not_make_a_row_a_title(tmp_path):
    (tmp_path / "a.csv").write_text(
        "Title\nid,age,sex,family\nsub-1,,,\nsub-2,30,F,a\nsub-3,31,M,a\n"
    )
    assert list(read_text_table(tmp_path / "a.csv")["id"]) == ["sub-1", "sub-2", "sub-3"]


@pytest.mark.parametrize(
    ("labels", "are_alike"),
    [
        (["go", "Go."], True),
        (["1", "1.0"], True),
        (["NA", "EU", ""], False),
        (["1d2", "100"], False),
        (["12345678901234567", "12345678901234568"], False),
    ],
)
def test_labels_that_look_alike_are_named(labels, are_alike):
    assert (repr(labels[-1]) in describe_lookalikes(labels, "The column")) == are_alike
