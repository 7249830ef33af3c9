"""Targets, folds, padding and the choice of a strength, each alone. The edges' tests run them together."""

import jax
import numpy as np
import pytest
import scipy.sparse

from jaxopt_online import DataWarning, Status
from jaxopt_online.fitting.cross_validation import GridScores
from jaxopt_online.fitting.padding import padded_rows
from jaxopt_online.fitting.scaling import column_scales
from jaxopt_online.fitting.structure import Features
from jaxopt_online.fitting.targets import NEVER_HELD_OUT, LabelSummary, Targets, file_targets, random_folds
from jaxopt_online.io.tables.layout import Column, TableLayout


@pytest.mark.parametrize(
    ("labels", "spelt", "targets", "names"),
    [
        ([4.0, 2.0, 4.0], ("2.0", "4.0"), [1, -1, 1], ("2.0", "4.0")),
        ([10.0, 9.0, 2.0], None, [2, 1, 0], ("2", "9", "10")),
    ],
)
def test_encoding_labels(labels, spelt, targets, names):
    encoded = file_targets(y := np.array(labels), None, LabelSummary.of(y), spelt)
    assert ([each.tolist() for each, _ in encoded.by_problem()], encoded.classes) == ([targets], names)


def test_folds_share_out_each_class_and_spare_a_class_of_one():
    labels = np.repeat([0, 1, 2, 3], [23, 1, 9, 2])
    with pytest.warns(DataWarning, match="never held out: 1 row"):
        folds = random_folds(Targets("multinomial", labels, tuple("abcd")), 4, seed=0)
    assert np.flatnonzero(folds == NEVER_HELD_OUT).tolist() == [23]
    for rows in (labels == 0, labels == 2, labels == 3, labels != 1):
        assert np.ptp(np.bincount(folds[rows], minlength=4)) == 1


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_standard_deviations_of_any_size_and_far_from_zero(form):
    column, weights = np.array([0, 1, 3, 0, 9]), np.array([1.0, 2, 1, 1, 0])
    X = np.column_stack([1e-170 * column, 1e170 * column, 1e12 + column, np.full(5, 0.1)])
    np.testing.assert_allclose(column_scales(form(X), weights), np.array([1e-170, 1e170, 1, 1.2**-0.5]) * 1.2**0.5)


def test_a_level_overrules_its_column_and_a_number_is_a_columns_place():
    features = Features(3, TableLayout((Column("age"), Column("city", ("a", "b")))))
    assert features.each("factor", {"city=b": 0, "City": 9, 0: 2}, 1).tolist() == [2, 9, 0]


def test_large_data_is_padded_by_an_eighth_at_most_and_its_folds_share_a_shape():
    dense = np.ones((4100, 70))
    with jax.enable_x64(True):
        for matrix in (dense, scipy.sparse.csr_array(dense)):
            first, second = (padded_rows(each, "array", np.float64) for each in (matrix, matrix[1:]))
            assert (first.shape, first.values.shape) == (second.shape, second.values.shape)
            assert np.all(np.divide(first.shape, dense.shape) <= 9 / 8)


@pytest.mark.parametrize(("first", "status"), [(np.nan, Status.CONVERGED), (0, Status.DIVERGED)])
def test_the_choice_skips_failed_fits_and_breaks_ties_toward_the_stronger_penalty(first, status):
    losses, statuses = np.array([[[first, 3, 2, 2]], [[0, 3, 2, 2]]]), np.zeros((2, 1, 4))
    statuses[0, 0, 0] = status
    assert GridScores(np.array([8.0, 4, 2, 1]), np.zeros(1), -losses, losses, statuses).chosen == (2, 0)


@pytest.mark.parametrize(
    ("losses", "is_worthwhile"),
    [([0.8, 0.4, 0.2], True), ([0.9, 0.8, 0.7], True), ([0.9, 0.8], True), ([0.568, 0.544, 0.533], False)],
)
def test_a_path_is_lengthened_only_if_its_loss_would_fall_on(losses, is_worthwhile):
    scores = -np.array(losses)[None, None]
    grid = GridScores(np.geomspace(1, 0.1, len(losses)), np.zeros(1), scores, scores, np.zeros_like(scores))
    assert grid.is_still_improving(0.01)
    assert grid.would_improve(0.01) == is_worthwhile
