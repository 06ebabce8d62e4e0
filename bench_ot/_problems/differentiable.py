"""What a kind of barycenter must tell about itself to have gradients."""

import numpy as np

from bench_ot._geometry.base import Geometry
from bench_ot._problems.masses import LIGHTEST
from bench_ot._problems.semi_dual import SemiDual
from bench_ot._support.arrays import Floats


class DifferentiableBarycenter(SemiDual):
    """Its plans are exp(u_i + v_j - C_ij / eta), and its marginals are exact or have KL penalties.

    With the `softness` (r, s), an input's marginals are mu exp(-r u) and nu exp(-s v).
    """

    has_gradients = True

    @property
    def softness(self) -> tuple[float, float]:
        return self.rho.softness(self.eta) if self.rho else (0.0, 0.0)

    @property
    def self_geometry(self) -> Geometry | None:
        """The cost among the reduced columns, if the objective subtracts OT(nu, nu) / 2."""
        return None

    def without_empty_bins(self, g: Floats) -> tuple[list[Floats], Floats]:
        """Faint masses stand in for those of 0, at which a derivative is infinite.

        Returns each input's flat masses, and the full potentials g that go with them.
        """
        return [np.maximum(masses.ravel(), LIGHTEST) for masses in self.measures], g
