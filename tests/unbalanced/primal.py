"""The four objectives and their duals, written out in long double."""

import numpy as np

LONG = np.longdouble


def pair(rho):
    return tuple(rho) if np.ndim(rho) else (rho, rho)


def log(x):
    with np.errstate(divide="ignore"):
        return np.log(LONG(x))


def lse(x, axis):
    top = np.maximum(x.max(axis=axis, keepdims=True), LONG(-1e300))
    return (top + log(np.exp(x - top).sum(axis=axis, keepdims=True))).squeeze(axis)


def dot(masses, values):
    masses, values = np.broadcast_arrays(masses, values)
    return (masses[masses > 0] * values[masses > 0]).sum()


def kl(p, q):
    p, q = LONG(p).ravel(), LONG(q).ravel()
    with np.errstate(all="ignore"):
        ratios = np.where(np.abs(p - q) < q / 2, np.log1p((p - q) / q), log(p) - log(q))
        return (np.where(p > 0, p * ratios, 0) - (p - q)).sum()


def water_level(caps, sums, mass):
    """The u at which min(caps, exp(u + sums)) adds up to the mass."""
    order = np.argsort(log(caps) - sums)
    rests = np.logaddexp.accumulate(sums[order][::-1])[::-1]
    left = mass - np.r_[0, caps[order].cumsum()[:-1]]
    return (log(left[left > 0]) - rests[left > 0]).max()


def penalty(rho, sums, masses):
    if rho < np.inf:
        return rho * kl(sums, masses)
    assert np.abs(sums - masses).sum() <= 1e-11 * masses.sum(), "an exact side is missed"
    return 0


def unbalanced(plan, cost, a, b, eta, rho):
    plan, (rho_a, rho_b) = LONG(plan), pair(rho)
    value = dot(plan, cost) + eta * kl(plan, np.outer(LONG(a), b))
    return value + penalty(rho_a, plan.sum(1), a) + penalty(rho_b, plan.sum(0), b)


def partial(plan, cost, a, b, eta, mass):
    plan = LONG(plan)
    excess = np.maximum(plan.sum(1) - a, 0).sum() + np.maximum(plan.sum(0) - b, 0).sum()
    assert plan.min() >= 0 and excess + abs(plan.sum() - mass) <= 1e-11 * mass, "it is infeasible"
    return dot(plan, cost) + eta * dot(plan, log(plan))


def barycenter(plans, costs, measures, weights, eta, rho):
    plans, (rho_a, rho_b), value = list(map(LONG, plans)), pair(rho), 0
    mean = sum(weight * plan.sum(0) for weight, plan in zip(weights, plans, strict=True))
    for plan, cost, masses, weight in zip(plans, costs, measures, weights, strict=True):
        entropic = dot(plan, cost) + eta * dot(plan, log(plan) - 1)
        value += weight * (entropic + penalty(rho_a, plan.sum(1), masses))
        value += weight * penalty(rho_b, plan.sum(0), mean)
    return value


def partial_barycenter(plans, costs, measures, weights, eta, mass):
    mean = sum(weight * LONG(plan).sum(0) for weight, plan in zip(weights, plans, strict=True))
    inputs = zip(plans, costs, measures, strict=True)
    return LONG(weights) @ [partial(plan, cost, a, mean, eta, mass) for plan, cost, a in inputs]


def kept(rho, masses, potentials):
    """A side's term of the dual."""
    return dot(masses, potentials if rho == np.inf else -rho * np.expm1(-potentials / rho))


def unbalanced_dual(potentials, cost, a, b, eta, rho):
    """After a step from `Result.potentials`; and the share of the mass which that step moves."""
    (rho_a, rho_b), eta, exponents = pair(rho), LONG(eta), -LONG(cost) / eta

    def best(others, axis, rho):
        sums = lse(exponents + np.expand_dims(others, 1 - axis), axis)
        return np.where(sums > -np.inf, -eta * sums / (1 + eta / rho), np.inf), sums

    def shifted(masses, f):
        return np.where(f < np.inf, log(masses) + np.where(f < np.inf, f, 0) / eta, -np.inf)

    f, _ = best(LONG(potentials) / eta, 1, rho_a)
    g, sums = best(shifted(a, f), 0, rho_b)
    before, after = np.exp(LONG(potentials) / eta + sums), np.exp(shifted(b, g) + sums)
    value = (
        kept(rho_a, a, f) + kept(rho_b, b, g) + eta * (LONG(a).sum() * LONG(b).sum() - after.sum())
    )
    return value, np.abs(before - after).sum() / max(before.sum(), after.sum(), LONG("1e-4900"))


def partial_dual(f, g, cost, a, b, eta, mass):
    """From `Result.duals`, with the best constant."""
    f, g = LONG(f), LONG(g)
    value = dot(a, f - f.max()) + dot(b, g - g.max())
    slack = (cost - (f - f.max())[:, None] - (g - g.max()))[np.ix_(a > 0, b > 0)].ravel()
    return value + mass * (eta * (log(mass) - lse(-slack / eta, 0)) if eta else slack.min())


def barycenter_dual(potentials, costs, measures, weights, eta, rho):
    (rho_a, rho_b), eta, g, weights = pair(rho), LONG(eta), LONG(potentials), LONG(weights)
    usable, weights = np.isfinite(g).all(axis=0), weights / weights.sum()
    g = g[:, usable]
    if rho_b == np.inf:
        g = g - weights @ g
    else:
        lowest = g.min(axis=0)
        near = weights @ np.expm1((lowest - g) / rho_b)
        far = log(weights @ np.exp((lowest - g) / rho_b))
        g = g - lowest + rho_b * np.where(near > -0.5, np.log1p(np.maximum(near, -0.9)), far)
    value = 0
    for potential, cost, masses, weight in zip(g, costs, measures, weights, strict=True):
        sums = lse((potential - cost[masses > 0][:, usable]) / eta, 1)
        f = eta * (log(masses[masses > 0]) - sums) / (1 + eta / rho_a)
        rows = masses[masses > 0] * np.exp(-f / rho_a)
        value += weight * (kept(rho_a, masses[masses > 0], f) - eta * rows.sum())
    return value


def partial_barycenter_dual(potentials, costs, measures, weights, eta, mass):
    """From `Result.potentials`, with each input's best bound on its row potentials."""
    g, weights = LONG(potentials), LONG(weights) / LONG(weights).sum()
    usable, values = np.isfinite(g).all(axis=0), []
    g = g[:, usable] - weights @ g[:, usable]
    for potential, cost, caps in zip(g, costs, measures, strict=True):
        caps, slacks = LONG(caps[caps > 0]), cost[caps > 0][:, usable] - potential
        f = eta * (log(caps) - lse(-slacks / eta, 1)) if eta else slacks.min(axis=1)
        caps, f = caps[f < 1e290], f[f < 1e290]
        levels = f  # the dual is concave in the bound, and at eta = 0 linear between these
        if eta:
            levels = [eta * water_level(caps, log(caps) - f / eta, mass)]
        values.append(max(mass * x + caps @ np.minimum(f - x, 0) for x in levels))
    return weights @ values
