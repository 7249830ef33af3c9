"""Labels, the index base, the width and notices."""

import lzma
import subprocess
import sys

import numpy as np
import pytest
from scipy.sparse import random_array
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from jaxopt_online.io import DataWarning, FileLayout, load_svmlight

pytestmark = pytest.mark.filterwarnings("error")


def assert_as_scikit_learn(path, dtype=np.float64):
    with (lzma.open if path.suffix == ".xz" else open)(path, "rb") as file:
        expected, expected_y = load_svmlight_file(file, dtype=dtype)
    expected.eliminate_zeros()
    X, y = load_svmlight(path, dtype=dtype)
    assert X.shape == expected.shape
    assert X.data.tobytes() == expected.data.tobytes()
    np.testing.assert_array_equal(X.indices, expected.indices)
    np.testing.assert_array_equal(X.indptr, expected.indptr)
    np.testing.assert_array_equal(y, expected_y)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("zero_based", [False, True])
def test_same_bits_as_scikit_learn(tmp_path, dtype, zero_based):
    rng = np.random.default_rng(0)
    X = random_array((500, 1000), density=0.06, format="csr", rng=rng, data_sampler=rng.standard_cauchy)
    dump_svmlight_file(X, rng.normal(size=500), str(tmp_path / "rows"), zero_based=zero_based)
    assert_as_scikit_learn(tmp_path / "rows", dtype)


@pytest.mark.parametrize(
    "name",
    [
        "abalone_scale.svm.xz",
        "a9a.t.svm.xz",
        "heart_scale",
        "leukemia.svm.xz",
        "wild/crlf_a8a.txt",
        "wild/empty_rows_w8a.txt",
        "wild/labels_1_2_mushrooms.txt",
        "wild/labels_2_4_breast_cancer.txt",
        "wild/letor_qid_comments.txt",
        "wild/multi_space_svmguide2.txt",
        "wild/qid_zero_based_a9a.txt",
        "wild/trailing_dot_no_eol_mpg.txt",
        "wild/zero_based_books.txt",
    ],
)
def test_published_files(real_data, name):
    assert_as_scikit_learn(real_data / name)


@pytest.mark.usefixtures("any_block_size")
@pytest.mark.parametrize(
    ("spelt", "values", "names"),
    [
        ("1 0 1", [1, 0, 1], ("0", "1")),
        ("4.0 2.0 4", [4, 2, 4], ("2.0", "4.0")),
        ("+1 -1 1", [1, -1, 1], ("-1", "+1")),
        ("10 9 2", [10, 9, 2], ("2", "9", "10")),
        ("spam ham spam", ["spam", "ham", "spam"], ("ham", "spam")),
        ("C# été <=50K", ["C#", "été", "<=50K"], ("<=50K", "C#", "été")),
    ],
)
def test_labels(write, spelt, values, names):
    path = write("".join(f"{label} 1:1\n" for label in spelt.split()))
    _, y, layout = load_svmlight(path, return_layout=True)
    assert y.tolist() == values
    assert layout == FileLayout(zero_based=False, n_features=1, labels=names)


def test_the_spelling_of_many_targets_is_not_kept(write):
    _, y, layout = load_svmlight(write("".join(f"{i}.5 1:1\n" for i in range(10_001))), return_layout=True)
    assert (y[-1], layout.labels) == (10_000.5, None)


@pytest.mark.usefixtures("any_block_size")
def test_a_late_index_zero_makes_the_whole_file_count_from_zero(write):
    X, _, layout = load_svmlight(write("1 2:5\n" * 200 + "1 0:7\n"), return_layout=True)
    assert layout.zero_based
    assert X.toarray()[[0, -1]].tolist() == [[0, 0, 5], [7, 0, 0]]


def test_a_test_file_takes_the_base_and_width_of_the_training_file(write):
    *_, layout = load_svmlight(write("1 0:1 3:1\n"), return_layout=True)
    X, _ = load_svmlight(write("1 1:5\n"), layout=layout)
    assert X.toarray().tolist() == [[0, 5, 0, 0]]
    X, _ = load_svmlight(write("1 1:5\n"), zero_based=True)
    assert X.toarray().tolist() == [[0, 5]]


def test_unseen_features_are_ignored_and_counted(write):
    with pytest.warns(DataWarning, match="ignored 3 entries"):
        X, _, layout = load_svmlight(write("1 1:5 3:6 9:7\n2 4:1\n1 2:8\n"), n_features=2, return_layout=True)
    assert (X.toarray().tolist(), X.nnz) == ([[5, 0], [0, 0], [0, 8]], 2)
    assert layout.n_ignored == 3


def test_index_zero_in_a_test_file_does_not_move_the_columns(write):
    with pytest.warns(DataWarning, match="ignored 1 entry.*Index 0 occurs"):
        X, _ = load_svmlight(write("1 0:4 1:5\n"), layout=FileLayout(zero_based=False, n_features=2))
    assert X.toarray().tolist() == [[5, 0]]


@pytest.mark.usefixtures("any_block_size")
@pytest.mark.parametrize("counts", ["2 3 2", "2 3"])
def test_a_line_of_counts_is_skipped_with_a_notice(write, counts):
    with pytest.warns(DataWarning, match=f"line 1: skipped '{counts}'"):
        X, y = load_svmlight(write(f"{counts}\n1 1:1\n0 3:2\n"))
    assert (X.toarray().tolist(), y.tolist()) == ([[1, 0, 0], [0, 0, 2]], [1, 0])


def test_a_first_row_with_only_a_label_is_a_row(write):
    assert load_svmlight(write("1\n" + "1 1:1\n0 1:2\n" * 20))[0].shape == (41, 1)
    assert load_svmlight(write("ham\nham 1:1\nspam 1:2\n"))[0].shape == (3, 1)


def test_a_repeated_index_is_summed_with_one_warning(write):
    with pytest.warns(DataWarning, match=r"line 2: '2:4'.*summed") as caught:
        X, _ = load_svmlight(write("1 2:1\n1 2:3 1:1 2:4\n1 1:1 1:-1\n"))
    assert len(caught) == 1
    assert (X.toarray().tolist(), X.nnz) == ([[0, 1], [1, 7], [0, 0]], 3)


def test_a_row_longer_than_a_block(write):
    X, _ = load_svmlight(write("1 1:1\n2 " + " ".join(f"{i}:{i}" for i in range(1, 60_001)) + "\n3 2:1\n"))
    np.testing.assert_array_equal(X.toarray()[1], np.arange(1, 60_001))
    assert X.nnz == 60_002


@pytest.mark.parametrize(
    "arguments",
    [
        {"dtype": np.int32},
        {"n_features": 0},
        {"n_features": 2.5},
        {"zero_based": "yes"},
        {"n_features": 3, "layout": FileLayout(zero_based=True, n_features=2)},
        {"zero_based": False, "layout": FileLayout(zero_based=True, n_features=2)},
    ],
)
def test_a_bad_argument_is_named(write, arguments):
    with pytest.raises(ValueError, match=f"^{next(iter(arguments))}"):
        load_svmlight(write("1 1:1\n"), **arguments)


def test_importing_does_not_import_jax():
    subprocess.run([sys.executable, "-c", "import sys, jaxopt_online.io; sys.exit('jax' in sys.modules)"], check=True)
