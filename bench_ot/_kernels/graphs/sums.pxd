"""Sums of two doubles, which add up a long path's lengths without rounding (Knuth's two-sum)."""

cdef struct Sum:
    double high, low


cdef inline Sum plus(Sum total, double term) noexcept nogil:
    cdef double high = total.high + term, part = high - total.high
    cdef double low = (total.high - (high - part)) + (term - part) + total.low
    return Sum(high + low, low - ((high + low) - high))


cdef inline double difference(Sum first, Sum second) noexcept nogil:
    return (first.high - second.high) + (first.low - second.low)
