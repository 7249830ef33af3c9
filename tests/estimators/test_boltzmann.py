import pickle

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.special import expit
from sklearn.base import clone
from sklearn.datasets import load_digits
from sklearn.neural_network import BernoulliRBM

import jaxopt_online as jo
from jaxopt_online.estimators import RestrictedBoltzmannMachine

X = (load_digits().data[:1200] > 7).astype(float)


def machine(**options):
    return RestrictedBoltzmannMachine(10, random_state=0, **options)


def likelihood(rbm):
    model = jo.boltzmann.Machine((rbm.components_.T,), (rbm.intercept_visible_, rbm.intercept_hidden_))
    return jo.boltzmann.exact_log_likelihood(model, X).mean()


@pytest.mark.slow
def test_it_stands_in_for_bernoulli_rbm_and_fits_better():
    ours, theirs = machine().fit(X), BernoulliRBM(10, random_state=0).fit(X)
    for name in (name for name in vars(theirs) if name.endswith("_")):
        found, wanted = np.asarray(getattr(ours, name)), np.asarray(getattr(theirs, name))
        assert (found.shape, found.dtype) == (wanted.shape, wanted.dtype)
    assert likelihood(ours) > likelihood(theirs)
    np.testing.assert_allclose(ours.transform(X), expit(X @ ours.components_.T + ours.intercept_hidden_))
    assert ours.gibbs(X).shape == X.shape
    many = np.repeat(X[:1], 20_000, axis=0)
    assert ours.score_samples(X[:1])[0] == pytest.approx(BernoulliRBM.score_samples(ours, many).mean(), rel=0.05)


def test_a_seed_fixes_the_model_whatever_the_form_of_the_data(float64):
    dense, sparse = machine().fit(X), clone(machine()).fit(csr_array(X, dtype=np.float32))
    assert sparse.components_.dtype == np.float32
    np.testing.assert_allclose(sparse.components_, dense.components_, atol=1e-5)


def test_data_too_large_to_hold_dense_goes_in_chunks(monkeypatch):
    whole = likelihood(machine().fit(X))
    monkeypatch.setattr("jaxopt_online.estimators.boltzmann._CHUNK", X.size)
    assert likelihood(machine(n_iter=5).fit(csr_array(np.vstack([X, X])))) == pytest.approx(whole, abs=0.5)


@pytest.mark.parametrize("batch_size", [80, 240])
def test_an_epoch_reads_every_row_of_every_chunk(batch_size, monkeypatch):
    rows_read = []

    def count_rows(trainer, problem, state, iterations):
        rows_read.append(iterations * problem.h.batch_size)
        return state

    monkeypatch.setattr("jaxopt_online.estimators.boltzmann._CHUNK", X.size)
    monkeypatch.setattr("jaxopt_online.boltzmann.training.SPDTrainer.run", count_rows)
    machine(n_iter=1, batch_size=batch_size).fit(np.vstack([X, X]))
    assert len(rows_read) == 2
    assert min(rows_read) >= len(X)


def test_partial_fit_starts_from_weights_that_the_user_sets():
    theirs, ours = BernoulliRBM(10, random_state=0).fit(X), machine(learning_rate=1e-6)
    for name in ("components_", "intercept_visible_", "intercept_hidden_"):
        setattr(ours, name, getattr(theirs, name))
    np.testing.assert_allclose(ours.partial_fit(X).transform(X), theirs.transform(X), atol=1e-3)


def test_partial_fit_goes_on_after_pickling():
    rbm = machine().partial_fit(X)
    first, copy = likelihood(rbm), pickle.loads(pickle.dumps(rbm))
    for _ in range(10):
        rbm.partial_fit(X), copy.partial_fit(X)
    np.testing.assert_array_equal(rbm.components_, copy.components_)
    assert likelihood(rbm) > first + 2


def test_values_outside_the_unit_interval_are_refused_or_clipped():
    with pytest.raises(ValueError, match="X must be from 0 to 1, but spans 0 to 255"):
        machine().fit(255 * X)
    np.testing.assert_array_equal(machine(clip=True).fit(255 * X).components_, machine().fit(X).components_)


def test_a_high_rate_does_not_make_the_proximal_term_explode():
    assert abs(machine(learning_rate=5.0).fit(X).components_).max() < 100


def test_divergence_is_an_error():
    with pytest.raises(FloatingPointError, match="smaller learning_rate"):
        machine(learning_rate=3e38).fit(X)
