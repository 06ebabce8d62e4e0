"""Barycenters by plain IBP in complex numbers, whose imaginary parts carry exact derivatives.

A complex step subtracts nothing, so it gives a one-sided derivative at an empty bin or a weight
of 0, and keeps its digits at the lightest point. Nothing here comes from bench_ot.
"""

from typing import NamedTuple

import numpy as np

STEP = 1e-200


class Case(NamedTuple):
    measures: np.ndarray
    cost: np.ndarray
    weights: np.ndarray
    eta: float
    rho: tuple | None = None
    debiased: bool = False


def line_cost(n):
    return np.subtract.outer(*[np.linspace(0, 1, n)] * 2) ** 2


def random_case(seed, n=6, k=None, eta=0.08, **options):
    rng = np.random.default_rng(seed)
    cost = line_cost(n) if k is None else rng.random((n, k))
    measures = rng.random((3, n)) + 0.5
    measures /= measures.sum(axis=1, keepdims=True)
    totals = [[1], [2], [0.5]] if options.get("rho") else 1
    return Case(measures * totals, cost, rng.dirichlet([4] * 3), eta, **options)


def _solved(case, mu, cost, w):
    """Each argument has a first axis of directions. Returns the barycenters and the objectives."""
    eta, (rho_a, rho_b) = case.eta, case.rho or (np.inf, np.inf)
    w = (w / w.sum(axis=1, keepdims=True))[..., None]
    mu = mu if case.rho else mu / mu.sum(axis=2, keepdims=True)
    cost = (cost + cost.swapaxes(1, 2)) / 2 if case.debiased else cost
    kernel, (r, s) = np.exp(-cost / eta), (eta / rho_a, eta / rho_b)
    b = np.ones((len(mu), mu.shape[1], cost.shape[2]), complex)
    d, before = b[:, :1], 0
    for count in range(1, 20_000):
        a = mu / (b @ kernel.swapaxes(1, 2))
        a = a ** (1 / (1 + r)) if r else a
        sums = a @ kernel
        if s:
            nu = (w * sums ** (s / (1 + s))).sum(axis=1, keepdims=True) ** ((1 + s) / s)
        else:
            nu = d * np.exp((w * np.log(sums)).sum(axis=1, keepdims=True))
        b = (nu / sums) ** (1 / (1 + s)) if s else nu / sums
        d = np.sqrt(d * nu / (d @ kernel)) if case.debiased else d
        if count % 20 == 0:
            slopes = nu.imag / STEP
            change = np.abs(slopes - before).max(axis=(1, 2)) / (
                1e-3 + np.abs(slopes).max(axis=(1, 2))
            )
            if change.max() < 1e-10:
                break
            before = slopes
    else:
        raise AssertionError("the reference did not converge")

    def entropic(plans, costs):
        return (plans * (costs + eta * np.log(plans + (plans == 0)))).sum(axis=(-1, -2))

    def kl(x, y):
        return (x * np.log(x / y) - x + y).sum(axis=-1)

    plans = a[..., None] * kernel[:, None] * b[:, :, None]
    values = entropic(plans, cost[:, None])
    if case.rho:
        values -= eta * plans.sum(axis=(2, 3))
        values += rho_a * kl(plans.sum(axis=3), mu) if r else 0
        values += rho_b * kl(plans.sum(axis=2), nu) if s else 0
    objectives = (w[..., 0] * values).sum(axis=1)
    if case.debiased:
        objectives -= entropic(d.swapaxes(1, 2) * kernel * d, cost) / 2
    return nu[:, 0], objectives


def jacobians(case, names=("measures", "cost", "weights")):
    """The barycenter, and by name the derivatives of it and of the objective in each entry."""
    arrays, ends = case[:3], np.cumsum([0] + [getattr(case, name).size for name in names])
    moved = {
        name: np.tile(x + 0j, (ends[-1],) + (1,) * x.ndim)
        for name, x in zip(Case._fields, arrays, strict=False)
    }
    places = {name: slice(*ends[i : i + 2]) for i, name in enumerate(names)}
    for name, place in places.items():
        part = moved[name][place]
        part += 1j * STEP * np.eye(len(part)).reshape(part.shape)
    nu, objectives = _solved(case, *moved.values())
    found = {}
    for name, place in places.items():
        shape = getattr(case, name).shape
        slopes = nu[place].imag.reshape(*shape, -1), objectives[place].imag.reshape(shape)
        found[name] = tuple(x / STEP for x in slopes)
    return nu[0].real, found


def by_newton(case):
    """A balanced barycenter's derivative in each mass, where IBP would take millions of steps."""
    kernel, w, shape = np.exp(-case.cost / case.eta), case.weights[:, None], case.measures.shape

    def step(v, mu):
        mu = mu / mu.sum(axis=-1, keepdims=True)
        logs = np.log(mu / (np.exp(v) @ kernel.T) @ kernel)
        mean = (w * logs).sum(axis=-2, keepdims=True)
        return (mean - logs - v).reshape(-1, v.shape[-1] * len(w)), np.exp(mean)[..., 0, :]

    v, moves = np.zeros(shape), 1j * STEP * np.eye(case.measures.size).reshape(-1, *shape)
    for _ in range(100):
        in_v = [x.imag / STEP for x in step(v + moves, case.measures)]
        inverse = np.linalg.pinv(in_v[0], 1e-13)
        v -= (step(v, case.measures)[0] @ inverse).reshape(shape).clip(-1, 1)
    assert np.abs(step(v, case.measures)[0]).max() < 1e-13
    in_masses = [x.imag / STEP for x in step(v, case.measures + moves)]
    return (in_masses[1] - in_masses[0] @ inverse @ in_v[1]).reshape(*shape, -1)


def assert_near(found, expected, share=1e-3):
    """Within a share of the expected values' range, as docs/accuracy.md promises."""
    assert np.shape(found) == expected.shape
    np.testing.assert_allclose(found, expected, rtol=0, atol=share * np.ptp(expected))
