from libc.math cimport expm1, fabs, log1p, pow, sqrt

cdef extern from *:
    # A mass below ROUNDOFF_SHARE of its point's, and below ROUNDOFF of the total, is rounding.
    const double ROUNDOFF_SHARE "1e-9"
    const double ROUNDOFF "4e-15"

cdef enum:
    MOST_FACTORS = 16  # up to this power, multiplying is quicker than `pow`

cdef struct Sum:
    double value, lost  # the second is what rounding has taken from the first

cdef struct Measure:
    Py_ssize_t count
    const double* places  # ascending
    const double* masses  # positive

cdef struct Plan:
    # Each array has room for an entry for each point of both sides.
    Py_ssize_t count
    Py_ssize_t* rows
    Py_ssize_t* columns
    double* masses


cdef inline Sum plus(Sum total, double term) noexcept nogil:
    """Knuth's two-sum."""
    cdef double rounded = total.value + term, added = rounded - total.value
    return Sum(rounded, total.lost + ((total.value - (rounded - added)) + (term - added)))


cdef inline double value_of(Sum total) noexcept nogil:
    return total.value + total.lost


cdef inline bint is_multiplied(double power) noexcept nogil:
    return power <= MOST_FACTORS and 2 * power == <int>(2 * power)


cdef inline double raised(double length, double power) noexcept nogil:
    if power == 1:
        return length
    if power == 2:
        return length * length
    if not is_multiplied(power):
        return pow(length, power)
    cdef double result = length if power == <int>power else length * sqrt(length)
    cdef int _
    for _ in range(1, <int>power):
        result *= length
    return result


cdef inline double change(double x, double before, double after, double power) noexcept nogil:
    """Returns how much x's cost grows from one column to the next, without cancellation."""
    if power == 2:
        return (after - before) * ((after - x) + (before - x))
    cdef double near = fabs(before - x), far = fabs(after - x), terms = 1.0, last = 1.0
    cdef double step = far - near if before < x < after else (
        after - before if x <= before else before - after)
    cdef int _
    if power <= MOST_FACTORS and power == <int>power:
        for _ in range(1, <int>power):
            last *= near
            terms = terms * far + last
        return step * terms
    if 2 * power * fabs(step) >= near:
        return raised(far, power) - raised(near, power)
    return raised(near, power) * expm1(power * log1p(step / near))


cdef void fill_plan(const double* a, Py_ssize_t n, const double* b, Py_ssize_t k,
                    double roundoff_share, double roundoff, Plan* plan) noexcept nogil
cdef void fill_potentials(const double* x, const double* y, const Plan* plan, double power,
                          double* g) noexcept nogil
