"""Files whose every token could be data, and which are something else: whole, streamed and trained on."""

import io
import warnings

import numpy as np
import pytest
from sklearn.utils import murmurhash3_32

import jaxopt_online as jo
from jaxopt_online.fitting.targets import LabelSummary, choose_loss

pytestmark = pytest.mark.filterwarnings("error")
MAIL = "spam\tbuy now\nham\thello there\nham\tlunch\n" * 4
LONG_TAIL = "".join(f"topic{i}\tsome words\n" for i in range(6))


def loaded(text, **options):
    return jo.load_svmlight(io.StringIO(text), **options)[1]


def streamed(text, **options):
    return np.concatenate([y for _, y in jo.stream_svmlight(io.StringIO(text), **options)])


@pytest.fixture(params=[loaded, streamed])
def labels(request, any_block_size):
    return request.param


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("label\ttext\n" + MAIL, 1),
        ("Klasse\tNachricht\tAbsender\r\n" + MAIL, 1),
        ("My mail\nkind\tblurb\n" + MAIL * 2, 1),
        ('"Label"\t"Wording"\n' + LONG_TAIL + MAIL + LONG_TAIL.upper(), 1),
        ("class\ttext\nspam\tbuy\n", 1),
        (2 * ("label\ttext\n" + MAIL), 1),
        ("label\ttext\n1\tbuy now\n0\thello\n", 1),
        (MAIL + "(twelve rows)\n", 13),
    ],
    ids=["usual", "foreign", "titled", "many lone labels", "one row", "joined", "numbers", "footer"],
)
def test_a_header_is_not_a_row_of_hashed_words(labels, text, line):
    with pytest.raises(ValueError, match=f"line {line}: .*looks like a"):
        labels(text, hash_bits=8)


@pytest.mark.parametrize(
    "text", [MAIL, LONG_TAIL + MAIL, "review\ttext of mine\ncomment\tfine\n" * 9, "label\ttext 1:0\n" + MAIL]
)
def test_rows_that_are_a_little_like_a_header_are_read(labels, text):
    assert labels(text, hash_bits=8).tolist() == [line.split()[0] for line in text.splitlines()]


@pytest.mark.parametrize(
    ("rows", "notice"),
    [("buy now\tspam\nhello you\tham\n", "put the label first"), ('spam\t"buy\nnow"\nham\thello\n', "quotes around")],
)
def test_a_table_that_may_mean_something_else_is_warned_of(labels, rows, notice):
    with pytest.warns(jo.DataWarning, match=notice):
        labels(rows * 3, hash_bits=8)


def test_a_test_file_may_have_one_row_of_a_known_class_but_no_header(labels):
    layout = jo.FileLayout(zero_based=True, n_features=256, labels=("ham", "rare", "spam"), hash_bits=8)
    assert len(labels("rare\tword\n" + MAIL, layout=layout)) == len(
        labels("#label\ttext\n?\tword\n" * 13, layout=layout)
    )
    with pytest.raises(ValueError, match="header"):
        labels("label\ttext\n" + MAIL, layout=layout)


@pytest.mark.parametrize("hash_bits", [None, 8])
@pytest.mark.parametrize(
    "line",
    [
        "1 |words:0.5 3:1",
        "1 'tag|words 3:1",
        "1 tag|words:2 3:1",
        "1 tag| 3:1",
        "1 0.5 tag|words 3:1",
        "1\t|\t3:1",
        "spam|words 3:1",
        "spam|",
        "|words 3:1",
        "1:0.5 2:1 | 3:1",
        pytest.param("1 " + "2:1 " * 2000 + "|more:2 3:1", id="far"),
    ],
)
def test_a_line_of_vowpal_wabbit_is_refused_by_name(line, hash_bits):
    for before in ("", f"{'spam' if line.startswith('spam') else 1} 1:1\n"):
        for read in (loaded, streamed):
            with pytest.raises(ValueError, match=f"line {1 + bool(before)}: .*Vowpal Wabbit"):
                read(f"{before}{line}\n", hash_bits=hash_bits)


@pytest.mark.parametrize("line", ["1 3 | a:1", "1 3 a:1", "1 0.5 cheap pills", "1 3 7:1"])
def test_an_importance_weight_is_named_with_its_bar_and_without(labels, line):
    with pytest.raises(ValueError, match="importance weight"):
        labels(f"{line}\n", hash_bits=18)


def test_a_number_later_in_the_row_is_no_importance_weight():
    with pytest.raises(ValueError, match=r"cut short\. If not, .* as in 7:1"):
        loaded("1 a:1 3 b:1\n", hash_bits=18)


def test_a_bar_in_a_comment_or_within_a_later_name_is_none_of_vowpal_wabbits():
    X, _ = jo.load_svmlight(io.StringIO("# a | b\n1 a:1 user|item:3 # |c\n"), hash_bits=20)
    assert X[0, murmurhash3_32("user|item", positive=True) % 2**20] == 3


IDS = "".join(f"doc-{i:x} 1:1\n" for i in range(300))


def test_ids_are_warned_of_unless_they_stand_in_for_the_labels_of_a_test_file(labels):
    with pytest.warns(jo.DataWarning, match="look like ids, with 300 different ones in 300 rows"):
        labels(IDS)
    assert len(labels(IDS, layout=jo.FileLayout(zero_based=False, n_features=1))) == 300


@pytest.mark.parametrize(("before", "classes"), [(0, None), (0, ["a", "b", "c"]), (1000, None)])
def test_a_stream_refuses_ids_whenever_they_come(before, classes):
    with pytest.raises(ValueError, match="look like ids"):
        jo.train_stream(io.StringIO("a 1:1\nb 2:1\n" * before + IDS), classes=classes)


def test_many_words_are_classes_if_they_recur_or_the_user_says_so():
    words = np.arange(200).astype(str)
    assert choose_loss(None, LabelSummary(words, 1000)) == "multinomial"
    for loss, rows in [(None, 600), ("multinomial", 200)]:
        with pytest.warns(jo.DataWarning, match="ids"):
            assert choose_loss(loss, LabelSummary(words, rows)) == "multinomial"


def test_an_estimator_warns_of_ids_before_it_fits():
    warnings.filterwarnings("ignore", "The number of unique classes")  # Newer scikit-learns have a guess of their own.
    with pytest.raises(jo.DataWarning, match="look like ids"):
        jo.estimators.LinearClassifier().fit(np.ones((300, 1)), IDS.split()[::2])
