"""The distributed methods as plain loops on one worker. The intercept is the weight of a last column of ones."""

import numpy as np

from tests import cases

# In terms of α: the derivative of ℓ*(-α) in α, the domain of yα, and -ℓ'(m).
LOSSES = {
    "hinge": (lambda y, alpha: -y, (0, 1), lambda y, m: y * (y * m < 1)),
    "squared hinge": (lambda y, alpha: -y + alpha / 2, (0, np.inf), lambda y, m: 2 * y * np.maximum(1 - y * m, 0)),
    "logistic": (
        lambda y, alpha: y * np.log(y * alpha / (1 - y * alpha)),
        (1e-6, 1 - 1e-6),
        lambda y, m: y / (1 + np.exp(y * m)),
    ),
    "squared": (lambda y, alpha: -y + alpha, None, lambda y, m: y - m),
}
CURVATURES = {"squared hinge": 2, "logistic": 0.25, "squared": 1}


def soft_threshold(w, threshold):
    return np.sign(w) * np.maximum(abs(w) - threshold, 0)


class Serial:
    def __init__(self, sharded, loss, penalty, sample_weight=None):
        (X, self.y), net, data = cases.data(loss), cases.PENALTIES[penalty][1], sharded.working_form()
        self.X = np.column_stack([X, np.full(len(X), float(data.fit_intercept))])
        self.l1, self.l2 = (np.append(np.broadcast_to(each, cases.N_FEATURES), 0) for each in (net.l1, net.l2))
        weights = np.ones(len(X)) if sample_weight is None else sample_weight
        self.row_weights, self.loss, self.p = weights / weights.sum(), loss, data.grid.size
        self.row_part, of_features = sharded.parts()
        self.column_part = np.append(of_features, (data.X.intercept_column or 0) // data.X.pieces.n_features)
        self.c, self.r = (self.X != 0).sum(axis=0), (self.X != 0).sum(axis=1)

    def blocks(self):
        """The rows and the columns of each, in the order of the rotation."""
        for r in range(self.p):
            for worker in range(self.p):
                yield np.flatnonzero(self.row_part == worker), self.column_part == (worker + r) % self.p

    def dso(self, eta_w, eta_alpha, adagrad, epochs, batch_size=None):
        """Every epoch's `w` and `α`. Without a `batch_size`, one non-zero at a time."""
        X, y = self.X, self.y
        conjugate_slope, domain, alpha_at = LOSSES[self.loss]
        mean = self.row_weights @ y * X[0, -1] if self.loss == "squared" else 0
        w, y = np.zeros(X.shape[1]), y - mean
        alpha = alpha_at(y, 0.0)
        w_squares, alpha_squares = np.zeros_like(w), np.zeros_like(alpha)

        def rate(eta, squares, t):
            return eta / np.sqrt(squares + np.finfo(float).tiny if adagrad else t)

        def update(terms, t):
            for j in {j for _, j in terms}:
                rows = [i for i, k in terms if k == j]
                gradient = sum(self.l2[j] * w[j] / self.c[j] - self.row_weights[i] * alpha[i] * X[i, j] for i in rows)
                w_squares[j] += gradient**2
                eta = rate(eta_w, w_squares[j], t)
                w[j] = soft_threshold(w[j] - eta * gradient, eta * self.l1[j] * len(rows) / self.c[j])
            for i in {i for i, _ in terms}:
                conjugate = conjugate_slope(y[i], alpha[i]) / self.r[i]
                gradient = self.row_weights[i] * sum(-conjugate - w[j] * X[i, j] for k, j in terms if k == i)
                alpha_squares[i] += gradient**2
                alpha[i] += rate(eta_alpha, alpha_squares[i], t) * gradient
                if domain:
                    alpha[i] = y[i] * np.clip(y[i] * alpha[i], *domain)

        for t in range(1, epochs + 1):
            for rows, in_block in self.blocks():
                terms = [(i, j) for i in rows for j in np.flatnonzero(X[i] * in_block)]
                if batch_size is None:
                    groups = [[term] for term in terms]
                else:  # A device's first row is padding.
                    batches = np.split(rows, range(batch_size - 1, len(rows), batch_size))
                    groups = [[term for term in terms if term[0] in batch] for batch in batches]
                for group in groups:
                    update(group, t)
            yield np.append(w[:-1], w[-1] + mean), alpha.copy()

    def variance_reduced(self, factor, epochs):
        """Every epoch's `w`, for as long as none raises the objective."""
        X, y, alpha_at = self.X, self.y, LOSSES[self.loss][2]
        curvatures = CURVATURES[self.loss] * (self.row_weights * self.r) @ X**2
        eta = factor * np.divide(self.c, curvatures, out=np.zeros_like(curvatures), where=curvatures > 0)
        last = snapshot = np.zeros(X.shape[1])
        for k in range(1, epochs + 1):
            w, margins = snapshot.copy(), X @ snapshot
            mu = -X.T @ (self.row_weights * alpha_at(y, margins))
            for rows, in_block in self.blocks():
                for i in rows:
                    if len(j := np.flatnonzero(X[i] * in_block)):
                        margin_change = X[i, j] @ (w - snapshot)[j]
                        margin = margins[i] + self.r[i] / len(j) * margin_change
                        correction = self.row_weights[i] * (alpha_at(y[i], margins[i]) - alpha_at(y[i], margin))
                        limit = abs(margin_change) / (eta[j] @ X[i, j] ** 2)
                        w[j] -= eta[j] * (np.clip(correction, -limit, limit) * X[i, j] + mu[j] / self.c[j])
                        step = eta[j] / self.c[j]
                        w[j] = soft_threshold(w[j], step * self.l1[j]) / (1 + step * self.l2[j])
            snapshot, last = w + (k - 1) / (k + 2) * (w - last), w
            yield w

    def psgd(self, eta, epochs):
        X, y, alpha_at = self.X, self.y, LOSSES[self.loss][2]

        def one_pass(worker, w, squares):
            for i in np.flatnonzero(self.row_part == worker):
                j = np.flatnonzero(X[i])
                gradient = self.l2[j] * w[j] / self.c[j] - self.row_weights[i] * alpha_at(y[i], X[i] @ w) * X[i, j]
                squares[j] += gradient**2
                rate = eta / np.sqrt(squares[j] + np.finfo(float).tiny)
                w[j] = soft_threshold(w[j] - rate * gradient, rate * self.l1[j] / self.c[j])
            return w, squares

        state = np.zeros((2, X.shape[1]))
        for _ in range(epochs):
            state = np.mean([one_pass(worker, *state.copy()) for worker in range(self.p)], axis=0)
            yield state[0]
