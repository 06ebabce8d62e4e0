# Preconditioned conjugate gradients, for a caller that makes the products.

from bench_ot._kernels.core.simd cimport active

cdef struct Descent:
    double* x
    double* residual
    double* direction
    double* image  # the matrix times `direction`, and then the preconditioned residual
    Py_ssize_t size
    double energy


cdef inline bint advance(Descent* descent) noexcept nogil:
    """Steps along the direction, given its image. False if the matrix is not positive there."""
    cdef double curvature = active().dot(descent.direction, descent.image, descent.size)
    if not curvature > 0.0:
        return False
    cdef double length = descent.energy / curvature
    active().combine(1.0, descent.x, length, descent.direction, descent.x, descent.size)
    active().combine(1.0, descent.residual, -length, descent.image, descent.residual, descent.size)
    return True


cdef inline void turn(Descent* descent) noexcept nogil:
    """Finds the next direction, given the preconditioned residual. At first `energy` is inf."""
    cdef double previous = descent.energy
    descent.energy = active().dot(descent.residual, descent.image, descent.size)
    active().combine(1.0, descent.image, descent.energy / previous, descent.direction,
                     descent.direction, descent.size)
