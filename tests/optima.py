"""The optimum of a small entropic problem of any kind, in long double and at every point.

Each kind is a pair of rules: for the rows' potentials from their log-sums, and for the columns'.
Newton's method finds the fixed point of the two. The optimum is unique, so it may start anywhere.
"""

from functools import cached_property

import numpy as np

import bench_ot as bo
from tests.unbalanced.primal import LONG, dot, kl, log, lse, water_level

EPS = np.finfo(LONG).eps
LIGHTEST = 1e-290


def eliminated(matrix, right):
    """Gaussian elimination with pivoting, which LAPACK does not have in long double."""
    table = np.c_[matrix, right]
    for i in range(len(table)):
        best = i + np.abs(table[i:, i]).argmax()
        table[[i, best]] = table[[best, i]]
        table[i] /= table[i, i]
        factors = table[:, i] * (np.arange(len(table)) != i)
        table[:, i:] -= factors[:, None] * table[i, i:]
    return table[:, len(table) :]


def softmax(exponents, axis):
    return np.exp(exponents - np.expand_dims(np.maximum(lse(exponents, axis), -1e300), axis))


class Optimum:
    """`costs` are (m, n, k), in long double. Points without mass are left out of all answers."""

    def __init__(self, problem, costs, start=None):
        self.problem, self.eta = problem, LONG(problem.eta)
        self.is_barycenter = hasattr(problem, "measures")
        self.rho = getattr(problem, "rho", None)
        self.mass = LONG(problem.mass) if hasattr(problem, "mass") else None
        # Of the scaling iteration, for each side: rho / (rho + eta).
        self.powers = [1 / (1 + self.eta / rho) for rho in self.rho or (np.inf, np.inf)]
        inputs = problem.measures if self.is_barycenter else [problem.a]
        self.a, costs = self._given([x.ravel() for x in inputs]), LONG(costs)
        self.weights = self._given([problem.weights], True)[0] if self.is_barycenter else LONG([1])
        allowed = (costs < np.inf) & (self.a > 0)[:, :, None]
        if self.is_barycenter:
            self.columns = (np.all if self.powers[1] == 1 else np.any)(allowed.any(axis=1), axis=0)
        else:
            self.b = self._given([problem.b.ravel()])[0]
            self.columns = (self.b > 0) & allowed[0].any(axis=0)
        self.rows = allowed[:, :, self.columns].any(axis=2)
        self.costs = np.where(allowed, costs, np.inf)[:, :, self.columns]
        self.has_constants = self.powers == [1, 1] and (self.mass is None or self.is_barycenter)
        self.v = self._solved(start)

    def _given(self, rows, normalised=False):
        masses = LONG(rows)
        totals = masses.sum(axis=1, keepdims=True)
        # If all of a side's mass must move, its last digit decides whether the light points' does.
        is_tight = self.mass and not normalised and totals.min() < (1 + 1e-12) * self.mass
        masses = masses * (masses > (1e-14 if is_tight else LIGHTEST) * totals)
        return masses / totals if normalised or (self.rho is None and self.mass is None) else masses

    def _u(self, v, eta):
        sums, power = lse(v[:, None] - self.costs / eta, 2), self.powers[0]
        sums = np.where(self.rows, sums, 0)
        u = power * (log(self.a) - sums) if self.is_barycenter else log(self.a) - power * sums
        for a, rows in enumerate(self.rows if self.mass else ()):
            u[a] = np.minimum(u[a], water_level(self.a[a, rows], sums[a, rows], self.mass))
        return np.where(self.rows, u, -np.inf)

    def _next(self, u, eta):
        """The columns' potentials, and the logarithms of their marginals there."""
        sums, power = lse(u[:, :, None] - self.costs / eta, 1), self.powers[1]
        if not self.is_barycenter:
            v = log(self.b[self.columns]) - power * sums
            v = v if self.mass is None else np.minimum(v, 0)
        elif power == 1:
            v = self.weights @ sums - sums
        else:
            top = sums.max(axis=0)
            excess = self.weights @ np.expm1((1 - power) * (sums - top))
            far = lse(log(self.weights)[:, None] + (1 - power) * (sums - top), 0)
            mean = np.where(excess > -0.5, np.log1p(np.maximum(excess, -0.9)), far) / (1 - power)
            v = np.where(sums > -np.inf, power * (mean - (np.maximum(sums, -1e300) - top)), 0)
        return v, v + sums

    def _system(self, v, eta):
        """The step to the next potentials, and the matrix of Newton's system."""
        (m, k), u = v.shape, self._u(v, eta)
        after, log_q = self._next(u, eta)
        by_rows = self.powers[0] * softmax(v[:, None] - self.costs / eta, 2)
        for a in range(m if self.mass else 0):
            level = u[a] >= u[a].max()
            shares = softmax(u[a, level] + lse(v[a] - self.costs[a, level] / eta, 1), 0)
            by_rows[a, level] = shares @ by_rows[a, level]
        by_columns = self.powers[1] * softmax(u[:, :, None] - self.costs / eta, 1)
        jacobian = np.zeros((m, k, m, k), LONG)
        for a in range(m):
            jacobian[a, :, a] = by_columns[a].T @ by_rows[a]
            if self.has_constants:
                jacobian[a, :, a] -= softmax(log_q[a], 0)
        if self.is_barycenter:
            logits = log(self.weights)[:, None] + (1 - self.powers[1]) * (log_q - after)
            influence = self.weights[:, None] if self.powers[1] == 1 else softmax(logits, 0)
            jacobian -= (influence[:, :, None, None] * jacobian).sum(axis=0)
            jacobian *= (log_q > -np.inf)[:, :, None, None]
        if self.mass and not self.is_barycenter:
            jacobian *= (after < 0)[:, :, None, None]
        return after - v, np.eye(m * k) - jacobian.reshape(m * k, -1)

    def _newton(self, v, eta, enough):
        radius, last = np.full(v.shape, 2.0), 0 * v
        for _ in range(300):
            v = self._next(self._u(v, eta), eta)[0]
            step, matrix = self._system(v, eta)
            sizes = np.abs(self._u(v, eta)[self.rows]).max() + np.abs(v).max()
            noise = EPS * (30 + 8 * sizes)
            damping = np.maximum(np.abs(step), noise) / radius
            move = eliminated(matrix + np.diag(damping.ravel()), step.ravel()).reshape(v.shape)
            if np.abs(step).max() < noise or np.abs(move).max() < enough:
                return v + move * (np.abs(move).max() < enough)
            radius = np.where(
                move * last < -0.01, radius / 3, radius * (1 + (abs(move) > radius / 3))
            )
            v, last, radius = v + move, move, np.maximum(radius, 0.5)
        raise AssertionError("the oracle did not converge")

    def _solved(self, start):
        """From potentials like `Result.potentials`, or else from a large eta."""
        with np.errstate(all="ignore"):
            if start is not None:
                v = np.atleast_2d(LONG(start))[:, self.columns] / self.eta
                return self._newton(np.where(v > -np.inf, v, 0), self.eta, 1e-12)
            g, eta = np.zeros(self.costs.shape[::2], LONG), np.ptp(self.costs[self.costs < np.inf])
            while (eta := eta / 3) > self.eta:
                g = eta * self._newton(g / eta, eta, 1e-2)
            return self._newton(g / self.eta, self.eta, 1e-12)

    @cached_property
    def u(self):
        return self._u(self.v, self.eta)

    @cached_property
    def plans(self):
        return np.exp(self.u[:, :, None] + self.v[:, None] - self.costs / self.eta)

    @cached_property
    def cost(self):
        return self.weights @ [dot(*pair) for pair in zip(self.plans, self.costs, strict=True)]

    @cached_property
    def objective(self):
        plans, eta = self.plans, self.eta
        value = self.cost + eta * self.weights @ [dot(plan, log(plan)) for plan in plans]
        if self.rho is None:
            return value
        columns = np.zeros((len(plans), len(self.columns)), LONG)
        columns[:, self.columns], rows = plans.sum(axis=1), plans.sum(axis=2)
        reference = self.weights @ columns if self.is_barycenter else self.b
        value -= eta * self.weights @ rows.sum(axis=1)
        if not self.is_barycenter:
            value += eta * self.a.sum() * reference.sum()
            value -= eta * (dot(rows, log(self.a)) + dot(columns[0], log(reference)))
        for weight, sent, received, a in zip(self.weights, rows, columns, self.a, strict=True):
            sides = zip(self.rho, (kl(sent, a), kl(received, reference)), strict=True)
            value += weight * sum(rho * each for rho, each in sides if rho < np.inf)
        return value

    def means(self, values, index=0):
        """Of the columns' values, for each row that has mass."""
        shares = softmax(self.v[index] - self.costs[index, self.rows[index]] / self.eta, 1)
        return shares @ LONG(values)[self.columns]

    @cached_property
    def duals(self):
        """Of transport, relative to a x b; but for a constant if both sides are exact."""
        f = self.u[self.rows] - log(self.a[self.rows])
        return self.eta * f, self.eta * (self.v[0] - log(self.b[self.columns]))


def error_in_range(found, right, *, but_for_a_constant=False, least=0.0):
    """The largest error, as a share of the right values' range."""
    errors = LONG(found) - right
    error = np.ptp(errors) / 2 if but_for_a_constant else np.abs(errors).max()
    return float(error / max(np.ptp(right), least, LONG("1e-4000")))


def divergence(a, b, costs, eta, rho=None, start=None):
    """Its value, and its three terms. `costs` are those of ab, aa and bb."""
    a, b, terms = *(x / (1 if rho else x.sum()) for x in (a, b)), []
    for (left, right), matrix in zip([(a, b), (a, a), (b, b)], costs, strict=True):
        given = left, right, np.float64(matrix)
        if rho is None:
            problem = bo.Transport(*given, eta=eta)
        else:
            problem = bo.UnbalancedTransport(*given, eta=eta, rho=rho)
        terms.append(Optimum(problem, [matrix], eta * log(right) / 2 if terms else start))
    value = terms[0].objective - (terms[1].objective + terms[2].objective) / 2
    value += 0 if rho is None else eta * (LONG(a).sum() - LONG(b).sum()) ** 2 / 2
    return value, terms
