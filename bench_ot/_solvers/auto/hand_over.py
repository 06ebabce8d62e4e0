"""When `auto` leaves a problem at eta = 0 to the exact solver."""

from bench_ot._problems.formulation import Formulation

# The exact solver's time hardly depends on the gap, and the entropic way's grows as it shrinks.
# They cross near a share of the costs' spread: a fixed one on few points, and one in 1 / points on
# many, where the exact solver's time grows faster than a sweep's.
TRANSPORT_CROSSING, BARYCENTER_CROSSING = (2e-2, 10.0), (2e-4, 0.08)


def is_sooner_exactly(formulation: Formulation, gap: float | None) -> bool:
    own = formulation.reduced
    if gap is None or (own.geometry.line and not formulation.has_barycenter):
        return True
    most, each = BARYCENTER_CROSSING if formulation.has_barycenter else TRANSPORT_CROSSING
    spread = formulation.scale * own.geometry.typical_spread
    return gap <= spread * min(most, each / max(own.n, own.k))
