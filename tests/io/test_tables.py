"""From files and frames to features. Nothing is fitted here."""

import gzip
import io
import lzma
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.utils import murmurhash3_32

from jaxopt_online import DataWarning, Model, save_model
from jaxopt_online.estimators import LinearClassifier, LinearRegressor
from jaxopt_online.io import limits, source
from jaxopt_online.io.errors import FileFormatError
from jaxopt_online.io.tables import files
from jaxopt_online.io.tables.encoding import Encoder, labels, learn_layout
from jaxopt_online.io.tables.frames import as_table
from jaxopt_online.io.tables.layout import Roles

CLEAN = 'price,size,city,new\n1.5,20,Tromsø,true\n2.25,-0.5,"Oslo, Vest",false\n3,1e3,Tromsø,true\n4,0,Bodø,false\n'
FRAME = pd.read_csv(io.StringIO(CLEAN))
NAMES = ["size", "city=Bodø", "city=Oslo, Vest", "city=Tromsø", "new"]
MATRIX = [[20, 0, 0, 1, 1], [-0.5, 0, 1, 0, 0], [1000, 0, 0, 1, 1], [0, 1, 0, 0, 0]]


def read(content, **roles):
    roles = Roles(("price",), **roles)
    table = files.read_table(io.BytesIO(content.encode() if isinstance(content, str) else content), roles.targets)
    layout = learn_layout(table, roles)
    return list(layout.feature_names()), Encoder(layout).matrix(table).toarray().tolist(), labels(table, ["price"])


SPELLINGS = {
    "commas": CLEAN,
    "semicolons and decimal commas": FRAME.to_csv(sep=";", decimal=",", index=False),
    "quoted decimal commas": FRAME.to_csv(decimal=",", index=False),
    "tabs": FRAME.to_csv(sep="\t", index=False),
    "all quoted": FRAME.to_csv(quoting=1, index=False),
    "a byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "Windows-1252 and CRLF": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "a typographic minus": CLEAN.replace("-", "−"),
    "two encodings": CLEAN.encode().replace("ø".encode(), "ø".encode("cp1252"), 1),
    "a space before a quote": CLEAN.replace(",Bodø", ', "Bodø"'),
    "no last newline": CLEAN.rstrip(),
    "gzip": gzip.compress(CLEAN.encode()),
    "Parquet": FRAME.set_axis([7, 3, 5, 1]).to_parquet(),
    "compressed Parquet": lzma.compress(FRAME.to_parquet()),
    "empty rows": "\n" + CLEAN.replace("true\n", "true\n\n,,,\n  \n") + ",\n",
    "spaces and capitals": CLEAN.replace("price,size,", " PRICE , size,").replace("1.5,20,T", " 1.5 , 20, T"),
    "a separator at the end": CLEAN.replace("\n", ",\n"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_is_the_same_table(spelling):
    names, matrix, y = read(SPELLINGS[spelling])
    assert (names, matrix, y.tolist()) == (NAMES, MATRIX, [1.5, 2.25, 3, 4])


@pytest.mark.parametrize("title", ["Sales; by city\n\n", "price\n", "price,,,\n", "sep=,\n"])
def test_a_title_is_skipped_with_a_notice(title):
    with pytest.warns(DataWarning, match="skipped what stands above the header"):
        assert read(title + CLEAN)[:2] == (NAMES, MATRIX)


@pytest.mark.parametrize("title", ["Export, March\nBy region, net\n", "Sales; by city\nfor 2026; all\n"])
def test_a_title_does_not_pass_for_the_header_when_the_target_is_misspelt(title):
    with (
        pytest.warns(DataWarning, match="in line 3"),
        pytest.raises(FileFormatError, match="no column 'prise'; it has 'price'"),
    ):
        files.read_table(io.BytesIO((title + CLEAN).encode()), ["prise"]).require(["prise"])


def test_a_saved_index_is_no_feature():
    with pytest.warns(DataWarning, match="left out a column that has no name"):
        assert read(FRAME.to_csv())[:2] == (NAMES, MATRIX)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1e3", "lots", "line 4, column 'size': 'lots' is not a number.*--categorical 'size'"),
        ("1e3", "", "line 4, column 'size': the value is missing.*--fill"),
        ("1e3", "NA", "line 4, column 'size': the value is missing"),
        ("1e3", "N/A", "line 4, column 'size': the value is missing"),
        ("1e3", "null", "line 4, column 'size': the value is missing"),
        ("1e3", "inf", "line 4, column 'size': inf is not a finite number"),
        ("1e3", '"1,234"', "line 4, column 'size': '1,234' is not a number.*thousands"),
        ("Bodø", "", "line 5, column 'city': the value is missing"),
        ("Bodø", "NA", "line 5, column 'city': the value is missing .NA.*if NA is a level"),
        ("\n4,", "\n\n?,", "line 6, column 'price': the value is missing"),
        ('Vest",false\n3', '\nVest",false\nthree', "line 5, column 'price': 'three' is not a number"),
        ('"Oslo, Vest"', "Oslo, Vest", "line 3: .* has 5 cells, and the header has 4"),
        ("Bodø", '"Bodø', "line 5: a quote opens a cell here, and none closes it"),
        ("new", "size", "has 2 columns named 'size'"),
        ("price", "cost", "has no column 'price'; it has 'cost', 'size', 'city', 'new'"),
        (CLEAN[20:], "", "is empty: it holds no rows"),
        (CLEAN, "", "is empty: it holds no rows"),
        (CLEAN, "PK\x03\x04", "not a CSV, TSV or Parquet table: it looks like a zip archive"),
    ],
)
def test_refusals_name_the_place_and_the_cause(old, new, message):
    with pytest.raises(FileFormatError, match=message):
        read(CLEAN.replace(old, new))


@pytest.mark.parametrize(
    "content", [FRAME.to_parquet()[:-20], gzip.compress(CLEAN.encode())[:-9]], ids=["parquet", "gz"]
)
def test_a_truncated_file_is_refused(content):
    with pytest.raises(ValueError, match="truncated"):
        read(content)


@pytest.mark.parametrize(
    "cells", [("$1", "$2"), ("5%", "7%"), ("1 200", "3 400"), ("1.200", "950"), ("1,200", "950"), ("1.200", "2.500")]
)
def test_formatted_numbers_are_never_taken_for_levels_or_misread(cells):
    with pytest.raises(ValueError, match=r"line 2, column 'x': .* is not a number"):
        read("price;x\n1;{}\n2;{}\n".format(*cells))


@pytest.mark.parametrize("cell", ["#DIV/0!", "unknown", "{} kr"])
def test_a_column_of_many_numbers_is_never_taken_for_levels(cell):
    rows = (f"1,{row / 4}\n" * ("{" not in cell) + 2 * f"1,{cell.format(row)}\n" for row in range(30))
    with pytest.raises(ValueError, match=r"line \d, column 'x'"):
        read("price,x\n" + "".join(rows))


def test_two_stray_quotes_do_not_swallow_the_rows_between():
    with pytest.raises(ValueError, match="line 3: a quote opens a cell here, and none closes it"):
        read('price,x\n1,a\n2,"a\n3,b\n4,"a\n5,b\n')


def test_true_and_false_are_two_classes_however_they_are_spelt():
    assert read("price,x\nTRUE,1\ntrue,2\nFalse,3\n")[2].tolist() == ["True", "True", "False"]


def test_ids_with_gaps_are_still_ids():
    with pytest.raises(ValueError, match="'id' has another level in nearly every row"):
        read("price,id\n" + "".join(f"1,u{row}\n1,\n" for row in range(15)), fill=0.0)


def test_gaps_are_filled_as_the_user_says():
    gappy = CLEAN.replace("1e3", "NA").replace("Bodø", "")
    names, matrix, _ = read(gappy, fill="mean")
    assert (names[1], matrix[2][0], matrix[3][1]) == ("city=(missing)", 6.5, 1)
    assert read(gappy, fill=-1.0)[1][2][0] == -1


def test_numbers_are_levels_if_the_user_or_their_type_or_their_zeros_say_so():
    assert read("price,zip\n1,10\n2,9.0\n3,NA\n", categorical=("zip",))[0] == ["zip=9", "zip=10", "zip=NA"]
    frame = pd.DataFrame({"price": [1, 2], "zip": pd.Categorical([10, 9])})
    assert read(frame.to_parquet())[0] == ["zip=9", "zip=10"]
    with pytest.warns(DataWarning, match="'zip' has leading zeros"):
        assert read("price,zip\n1,0150\n2,9008\n")[0] == ["zip=0150", "zip=9008"]
    assert read("price,age\n1,05\n2,7\n")[:2] == (["age"], [[5], [7]])


@pytest.mark.parametrize("write", [pd.DataFrame.to_parquet, lambda frame: frame.to_csv(index=False)])
def test_dates_and_ids_are_refused_together_by_name(write):
    frame = pd.DataFrame({"price": range(30), "x": 1.5, "id": [f"u{row}" for row in range(30)], "day": "31.12.2020"})
    frame["time"] = pd.Timestamp("2020-01-01 10:00")
    with pytest.raises(
        ValueError, match=r"'id' has another level.*'day' holds dates.*'time' holds dates.*--ignore 'id' --ig"
    ):
        read(write(frame))
    assert read(write(frame), ignored=("ID", "day", "time"))[0] == ["x"]


@pytest.mark.parametrize(
    ("limit", "message"),
    [("MAX_COLUMNS", "4 columns"), ("MAX_LEVELS", "3 levels"), ("MAX_CELL_CHARACTERS", "a cell has more")],
)
def test_limits(monkeypatch, limit, message):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(ValueError, match=message):
        read(CLEAN)


def test_a_missing_pyarrow_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ValueError, match="reading a table needs pyarrow; install it with: pip install pyarrow"):
        read(CLEAN)


def test_blocks_never_cut_a_quoted_cell_and_keep_count_of_lines(monkeypatch):
    for module, name in (
        (source, "BLOCK_BYTES"),
        (source, "_READ_BYTES"),
        (source, "_SHORT_BYTES"),
        (files, "_BLOCK_BYTES_A_COLUMN"),
    ):
        monkeypatch.setattr(module, name, 3)
    text = "price,note\n" + '1,"a\n\n""b"",\nc"\n2,5" nail\n' * 20
    assert len(list(files.read_blocks(io.BytesIO(text.encode()), ["price"]))) > 5
    assert read(text)[:2] == (['note=5" nail', 'note=a\n\n"b",\nc'], [[0, 1], [1, 0]] * 20)
    with pytest.raises(ValueError, match="line 102, column 'price'"):
        read(text + ",z\n")


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.astype({"city": object, "size": object}),
        FRAME.astype({"city": "category"}),
        FRAME.convert_dtypes(),
        pl.DataFrame(FRAME.to_dict("list")),
        pl.DataFrame(FRAME.to_dict("list")).cast({"city": pl.Categorical}),
        pl.DataFrame(FRAME.to_dict("list")).cast({"city": pl.Enum(["Bodø", "Oslo, Vest", "unused", "Tromsø"])}),
        pa.table(FRAME),
    ],
)
def test_frames_are_read_as_files_are(frame):
    layout = learn_layout(table := as_table(frame), Roles(("price",)))
    assert (list(layout.feature_names()), Encoder(layout).matrix(table).toarray().tolist()) == (NAMES, MATRIX)


def test_later_tables_are_matched_by_name_and_unseen_levels_count_as_none():
    encoder = Encoder(learn_layout(as_table(FRAME), Roles(("price",))))
    later = pd.DataFrame({"more": "x", "New": [True, False], "city": ["Bergen", "Bodø"], " size": [1, 2]})
    assert encoder.matrix(as_table(later)).toarray().tolist() == [[1, 0, 0, 0, 1], [2, 1, 0, 0, 0]]
    with pytest.warns(DataWarning, match="count as none .1 in 'city'; such as 'city=Bergen'"):
        encoder.warn_of_unseen("X")
    with pytest.raises(ValueError, match="X has no column 'city'"):
        encoder.matrix(as_table(later.drop(columns="city")))


@pytest.mark.parametrize(
    ("column", "message"),
    [([1, np.nan, 2, 3], "is missing"), (["a", None, "b", "a"], "is missing"), (pd.Timestamp(0), "holds dates")],
)
def test_a_fault_in_a_frame_is_not_blamed_on_a_file(column, message):
    with pytest.raises(ValueError, match=message) as caught:
        LinearRegressor().fit(FRAME.assign(size=column), FRAME.price)
    assert caught.type is ValueError


def test_the_warning_of_an_unseen_level_points_at_the_caller(tmp_path):
    layout = learn_layout(as_table(FRAME), Roles(("price",)))
    save_model(tmp_path / "model", model := Model(np.ones(5), 0.0, loss="logistic", labels=("a", "b"), table=layout))
    estimator = LinearClassifier.load(tmp_path / "model")
    for method in (model.decision_function, model.predict, estimator.predict, estimator.predict_log_proba):
        with pytest.warns(DataWarning, match="count as none") as caught:
            method(FRAME.assign(city="Bergen"))
        assert [warning.filename for warning in caught] == [__file__]


def test_hashing_sends_each_name_where_murmurhash3_does():
    expected = np.zeros((4, 8))
    np.add.at(expected.T, [murmurhash3_32(name, positive=True) % 8 for name in NAMES], np.transpose(MATRIX))
    encoder = Encoder(learn_layout(table := as_table(FRAME), Roles(("price",))), hash_bits=3)
    np.testing.assert_array_equal(encoder.matrix(table).toarray(), expected)
