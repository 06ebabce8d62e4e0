"""The seeded sweep's problems with totals that differ: unbalanced and partial, of each kind."""

import sys

import numpy as np

import bench_ot as bo
from tests import sweep_values
from tests.sweep import PASSES, TOL, main, potentials_of, random_case, solved
from tests.unbalanced import primal


class Unequal:
    def __init__(self, seed, largest):
        case, rng = random_case(seed, largest), np.random.default_rng([seed, 2])
        self.case, self.rng, self.eta = case, rng, case.eta
        self.is_partial = seed // 8 % 2 == 1 and (case.target is not None or seed // 16 % 2 == 1)
        scale, spread = 10.0 ** rng.choice([0, 0, -9, 6]), rng.choice([0, 0.01, 1])
        sides = [*case.masses, *([] if case.target is None else [case.target])]
        self.masses = [x * (x > 1e-250) * scale * np.exp(spread * rng.normal()) for x in sides]
        rho = case.span * 10.0 ** rng.choice([-4, -2, -1, 0, 1, 2, 5], 2)
        self.rho = [(rho[0],) * 2, (rho[0],) * 2, tuple(rho), (rho[0], np.inf), (np.inf, rho[1])][
            rng.integers(5)
        ]
        lowest = min(float(matrix.min()) for matrix in case.matrices)
        self.shift = -min(lowest, 0.0) * (min(self.rho) < -lowest / 20)
        self.mass = min(x.sum() for x in self.masses) * rng.choice([1e-3, 0.3, 0.5, 0.9, 1.0])
        if self.is_partial:
            self.eta *= rng.random() < 0.7
            if np.isinf(case.matrices[0]).any():  # where only totals of 1 are sure to be feasible
                self.mass *= min(x.sum() for x in self.masses) / max(x.sum() for x in self.masses)
        self.matrices = [np.float64(x + self.shift) if self.shift else x for x in case.matrices]

    def problem(self):
        cost, eta = self.case.cost + self.shift if self.shift else self.case.cost, self.eta
        weights = self.case.weights
        if self.is_partial and self.case.target is None:
            return bo.PartialBarycenter(self.masses, cost, eta=eta, mass=self.mass, weights=weights)
        if self.is_partial:
            return bo.PartialTransport(*self.masses, cost, eta=eta, mass=self.mass)
        if self.case.target is not None:
            return bo.UnbalancedTransport(*self.masses, cost, eta=eta, rho=self.rho)
        return bo.UnbalancedBarycenter(self.masses, cost, eta=eta, rho=self.rho, weights=weights)

    def bounds(self, result, tol=np.inf):
        """The value of its rounded plans, and the dual value of its potentials."""
        if self.case.target is None:
            given = self.matrices, self.masses, self.case.weights, self.eta
            plans = [result.plan(a, rounded=True) for a in range(len(self.masses))]
            g = potentials_of(result)
            if self.is_partial:
                lower = primal.partial_barycenter_dual(g, *given, self.mass)
                return primal.partial_barycenter(plans, *given, self.mass), lower
            lower = primal.barycenter_dual(g, *given, self.rho)
            return primal.barycenter(plans, *given, self.rho), lower
        plan, given = result.plan(rounded=True), (self.matrices[0], *self.masses, self.eta)
        if self.is_partial:
            lower = primal.partial_dual(*result.duals(), *given, self.mass)
            return primal.partial(plan, *given, self.mass), lower
        lower, residual = primal.unbalanced_dual(result.potentials, *given, self.rho)
        assert residual <= tol + self.lost_digits(result), f"converged at a residual of {residual}"
        return primal.unbalanced(plan, *given, self.rho), lower

    def lost_digits(self, result):
        """The full potentials hold rho times the logarithm of the totals' ratio."""
        return 2.0**-51 * np.abs(result.potentials[np.isfinite(result.potentials)]).max() / self.eta


def check(seed, largest=40):
    """Raises AssertionError on any fault. Returns the passes that the solve took."""
    unequal = Unequal(seed, largest)
    # Forbidden pairs can call for potentials as large as rho, which a barycenter is slow to find.
    is_slow = unequal.case.target is None and np.isinf(unequal.matrices).any()
    result = solved(unequal.problem(), tol=TOL, max_passes=PASSES * (10 if is_slow else 1))
    assert result.converged, f"{result.status} at residual {result.residual} {result.message}"
    if unequal.eta:
        sweep_values.check(result, unequal.matrices, unequal.case.span)
    potentials_of(result)
    value, lower = unequal.bounds(result, TOL)
    finite = np.array(unequal.matrices)[np.isfinite(unequal.matrices)]
    potentials = np.abs(result.potentials[np.isfinite(result.potentials)]).max()
    mass = max(x.sum() for x in [*unequal.masses, result.marginals(0)[0]])
    size = abs(value) + mass * (np.abs(finite).max() + potentials + 30 * unequal.eta)
    size += unequal.eta * (
        unequal.case.target is None and not unequal.is_partial
    )  # its entropy has a unit of mass
    rounding = 2.0**-48 * size
    assert result.objective <= value + rounding, f"an objective {result.objective - value} too high"
    excess = value - max(lower, result.objective)
    assert excess <= result.gap + rounding, f"a gap of {result.gap} for one of {excess}"
    allowed = 10 * TOL * mass * (unequal.case.span + unequal.eta) + rounding
    assert abs(result.objective - lower) <= allowed, f"an objective {result.objective - lower} off"

    if unequal.eta:  # down at float64's floor, where a gap is all rounding
        wanted = mass * unequal.case.span * 10.0 ** -unequal.rng.uniform(5, 16)
        tight = solved(unequal.problem(), gap=wanted, max_passes=40, init=result)
        if tight.gap < np.inf:
            real = unequal.bounds(tight)[0] - tight.objective
            assert real <= tight.gap + rounding and (tight.gap <= wanted or not tight.converged), (
                f"a gap of {tight.gap} for one of {real}"
            )
    return result.passes


if __name__ == "__main__":
    sys.exit(main(check, lambda seed, largest: Unequal(seed, largest).problem()))
