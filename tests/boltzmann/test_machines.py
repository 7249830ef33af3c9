"""Against sums over every state of tiny machines, in NumPy."""

import itertools

import jax
import numpy as np
import pytest
from scipy.special import logsumexp, softmax
from sklearn.datasets import load_digits

import jaxopt_online as jo
from jaxopt_online import boltzmann

ROWS = np.array([[1, 0, 0, 1], [0, 1, 1, 1], [1, 1, 0, 0]], float)
SHAPES = {"restricted": (4, 3), "deep": (4, 3, 2)}


class Enumerated:
    def __init__(self, sizes):
        rng = np.random.default_rng(0)
        weights = tuple(rng.normal(size=shape) for shape in itertools.pairwise(sizes))
        self.hidden, self.machine = sizes[1:], boltzmann.Machine(weights, tuple(rng.normal(size=n) for n in sizes))
        states = np.array(list(itertools.product([0.0, 1.0], repeat=sum(sizes))))
        self.layers = np.split(states, np.cumsum(sizes)[:-1], axis=1)
        self.scores = self.statistics([0] * len(sizes)) @ flat(self.machine)
        self.log_partition = logsumexp(self.scores)

    def statistics(self, offsets):
        parts = [layer - offset for layer, offset in zip(self.layers, offsets, strict=True)]
        products = [(a[:, :, None] * b[:, None]).reshape(len(a), -1) for a, b in itertools.pairwise(parts)]
        return np.hstack([*products, *parts])

    def given(self, row):
        return np.where((self.layers[0] == row).all(axis=1), self.scores, -np.inf)

    def log_likelihood(self, rows):
        return np.array([logsumexp(self.given(row)) for row in rows]) - self.log_partition


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


@pytest.fixture(params=SHAPES)
def tiny(request):
    return Enumerated(SHAPES[request.param])


def test_likelihoods_and_features(tiny, float64):
    machine, expected = tiny.machine, tiny.log_likelihood(ROWS)
    np.testing.assert_allclose(boltzmann.exact_log_likelihood(machine, ROWS), expected, atol=1e-12)
    slack = expected - boltzmann.variational_bound(machine, ROWS, boltzmann.exact_log_partition(machine))
    means = [softmax(tiny.given(row)) @ tiny.layers[1] for row in ROWS]
    is_deep = len(tiny.hidden) > 1
    np.testing.assert_allclose(boltzmann.features(machine, ROWS)[0], means, atol=0.05 if is_deep else 1e-12)
    if is_deep:
        assert ((slack > 0) & (slack < 0.2)).all()
        return
    np.testing.assert_allclose(slack, 0, atol=1e-12)
    flipped = np.array([tiny.log_likelihood(abs(row - np.eye(4))) for row in ROWS])
    conditionals = expected[:, None] - np.logaddexp(expected[:, None], flipped)
    np.testing.assert_allclose(boltzmann.pseudo_log_likelihood(machine, ROWS), conditionals.sum(axis=1), atol=1e-12)


@pytest.mark.slow
def test_sampled_gradients_are_those_of_the_centred_machine(tiny):
    whole = boltzmann.problem(np.tile(ROWS, (1000, 1)), tiny.hidden, batch_size=3000, chains=3000)
    problem, params = whole.working_form(), whole.to_working(tiny.machine)

    @jax.jit
    def draw(problem, params, keys):
        def once(states, key):
            of_g, g_state = problem.g.gradient(params, states[0], key, *problem.args)
            of_h, h_state = problem.h.gradient(params, states[1], key, *problem.args)
            return (g_state, h_state), (of_g, of_h)

        first = [each.init(params, keys[0], *problem.args) for each in (problem.g, problem.h)]
        (_, h_state), draws = jax.lax.scan(once, tuple(first), keys)
        diagonal = problem.h.hessian_diagonal(params, h_state, keys[0], *problem.args)
        return *jax.tree.map(lambda leaf: leaf[20:].mean(axis=0), draws), diagonal

    of_g, of_h, diagonal = map(flat, draw(problem, params, jax.random.split(jax.random.key(0), 80)))
    statistics = tiny.statistics([ROWS.mean(axis=0), *[0.5] * len(tiny.hidden)])
    posteriors = np.array([softmax(tiny.given(row)) for row in ROWS])
    variances = posteriors @ statistics**2 - (posteriors @ statistics) ** 2
    is_deep = len(tiny.hidden) > 1
    np.testing.assert_allclose(softmax(statistics @ flat(params)), softmax(tiny.scores), atol=1e-6)
    np.testing.assert_allclose(of_g, softmax(tiny.scores) @ statistics, atol=5e-3)
    np.testing.assert_allclose(of_h, posteriors.mean(axis=0) @ statistics, atol=5e-3 if is_deep else 1e-5)
    np.testing.assert_allclose(diagonal, variances.mean(axis=0), atol=0.04 if is_deep else 1e-5)


@pytest.mark.slow
def test_samples_and_both_kinds_of_annealing_of_a_deep_machine(monkeypatch):
    tiny = Enumerated(SHAPES["deep"])
    samples = np.asarray(boltzmann.sample(tiny.machine, 20_000, sweeps=30))
    rows, counts = np.unique(samples, axis=0, return_counts=True)
    np.testing.assert_allclose(counts / 20_000, np.exp(tiny.log_likelihood(rows)), atol=0.01)
    for few_units in (3, 0):
        monkeypatch.setattr("jaxopt_online.boltzmann.annealing._FEW_UNITS", few_units)
        value, error = boltzmann.estimated_log_partition(tiny.machine, ROWS, chains=2000, temperatures=10)
        assert abs(value - tiny.log_partition) < 3 * error < 0.1


PATTERNS = np.repeat([[1, 1, 0, 0], [0, 0, 1, 1]], 200, axis=0) ^ (np.random.default_rng(0).random((400, 4)) < 0.1)


def shortfall(machine, data):
    """From the best likelihood that any model could have. Independent units fall 0.8 nats short."""
    frequencies = np.unique(data, axis=0, return_counts=True)[1] / len(data)
    return frequencies @ np.log(frequencies) - boltzmann.exact_log_likelihood(machine, data).mean()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"metric": "hessian"}, {"method": "cd", "sweeps": 3}], ids=str)
def test_training_nears_the_entropy_of_the_data(options):
    machine = boltzmann.fit(PATTERNS, 3, epochs=100, **options)
    assert shortfall(machine, PATTERNS) < 0.1


@pytest.mark.slow
def test_a_deep_machine_trains_by_mean_field_and_with_a_penalty():
    machine = boltzmann.fit(PATTERNS, (3, 2), epochs=100, posterior="mean-field", penalty=jo.penalties.L1(0.01))
    assert shortfall(machine, PATTERNS) < 0.15
    assert abs(machine.weights[1]).max() < 0.01  # They start near 0.2, and have nothing to explain.


@pytest.mark.slow
def test_annealing_on_a_trained_machine_of_sixteen_units():
    images = load_digits().data > 7
    machine = boltzmann.fit(images, 16, epochs=20)
    exact = boltzmann.exact_log_likelihood(machine, images).mean()
    assert exact > -22  # Independent pixels have -25.
    assert abs(boltzmann.estimated_log_likelihood(machine, images, temperatures=1000).value.mean() - exact) < 0.2


def zeros(*sizes):
    return boltzmann.Machine(tuple(map(np.zeros, itertools.pairwise(sizes))), tuple(map(np.zeros, sizes)))


REFUSALS = {
    r"data must be from 0 to 1, but data\[0, 0\] is 255": lambda: boltzmann.fit(255 * ROWS, 2),
    r"data\[0, 1\] is nan": lambda: boltzmann.problem([[0, np.nan]], 2),
    "not shape": lambda: boltzmann.fit(ROWS[0], 2),
    "hidden must be a number of units": lambda: boltzmann.fit(ROWS, 2.5),
    "mu and metric are for": lambda: boltzmann.fit(ROWS, 2, method="pcd", mu=1),
    r"2\*\*30 states are too many": lambda: boltzmann.exact_log_likelihood(zeros(40, 30), np.zeros((1, 40))),
    "use variational_bound": lambda: boltzmann.estimated_log_likelihood(zeros(4, 30, 30), ROWS),
    "is for restricted machines": lambda: boltzmann.pseudo_log_likelihood(zeros(4, 3, 2), ROWS),
    "5 visible units, but data has 4": lambda: boltzmann.features(zeros(5, 3), ROWS),
    "do not join": lambda: boltzmann.sample(zeros(4, 3)._replace(weights=(np.zeros((3, 4)),))),
}


def test_fit_owns_up_to_a_keyword_that_it_lacks():
    with pytest.raises(TypeError, match=r"^fit\(\) got an unexpected keyword argument 'epoch'"):
        boltzmann.fit(ROWS, 2, epoch=3)


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        REFUSALS[message]()
