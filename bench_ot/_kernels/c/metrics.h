/* Costs that are not plain norms: on a torus, on a sphere, and raised to a power. Each keeps the
 * +inf of a row's padding. `others` is laid out as for `point_costs`. */
#include <float.h>

#define PI 3.141592653589793
#define MOST_QUARTERS 32 /* exponents up to this many quarters take square roots and products */

INLINE void periodic_costs_in(const int norm, const double *periods, const double *point,
                              const double *others, ptrdiff_t dimension, ptrdiff_t padded,
                              double *out) {
    for (ptrdiff_t j = 0; j < padded; j += BLOCK) {
        vec sums[PARTS];
        EACH_PART(p) sums[p] = splat(0.0);
        for (ptrdiff_t d = 0; d < dimension; d++, others += BLOCK) {
            EACH_PART(p) {
                const vec step = vabs(PART(others, p) - point[d]);
                sums[p] = with_step(norm, sums[p], vmin(vabs(periods[d] - step), step));
            }
        }
        EACH_PART(p) PART(out + j, p) = norm == EUCLIDEAN ? vsqrt(sums[p]) : sums[p];
    }
}

INLINE void periodic_costs_by_dimension(const int norm, const double *periods, const double *point,
                                        const double *others, ptrdiff_t dimension,
                                        ptrdiff_t padded, double *out) {
    if (dimension == 1) periodic_costs_in(norm, periods, point, others, 1, padded, out);
    else if (dimension == 2) periodic_costs_in(norm, periods, point, others, 2, padded, out);
    else periodic_costs_in(norm, periods, point, others, dimension, padded, out);
}

/* No two points may be more than a period apart along an axis. An open axis has a period of inf. */
static void periodic_costs(int norm, const double *periods, const double *point,
                           const double *others, ptrdiff_t dimension, ptrdiff_t padded,
                           double *out) {
    if (norm == SQEUCLIDEAN)
        periodic_costs_by_dimension(SQEUCLIDEAN, periods, point, others, dimension, padded, out);
    else if (norm == EUCLIDEAN)
        periodic_costs_by_dimension(EUCLIDEAN, periods, point, others, dimension, padded, out);
    else if (norm == CITYBLOCK)
        periodic_costs_by_dimension(CITYBLOCK, periods, point, others, dimension, padded, out);
    else
        periodic_costs_by_dimension(CHEBYSHEV, periods, point, others, dimension, padded, out);
}

/* The angle comes from the chord to the other point or to its antipode, whichever is shorter, so it
 * keeps its digits near both 0 and pi. */
INLINE void arcs_of(const int count, const double *point, const double *others, double *out) {
    /* A Chebyshev fit of (asin(r) / r - 1) / r^2 in r^2 <= 1/2. */
    static const double terms[] = {
        0.6629475548369097,   -2.277990489441633,   3.7316474816315224,   -3.7415993002001366,
        2.573508064401593,    -1.258681300394588,   0.46581061083892006,  -0.1174784139555458,
        0.033823977477227554, 0.0058919623838489124, 0.011985559032731258, 0.013929824301362788,
        0.017354730668996843, 0.022372086303686842, 0.030381946078023858, 0.04464285712358516,
        0.07500000000008983,  0.1666666666666666,   1.0};
    vec near[CHAINS], z[CHAINS], ratio[CHAINS];
    bits is_far[CHAINS];
    EACH(c) {
        const double *block = others + c / PARTS * 3 * BLOCK;
        vec far = near[c] = splat(0.0);
        UNROLL for (int d = 0; d < 3; d++) {
            const vec other = PART(block + d * BLOCK, c % PARTS);
            near[c] = with_step(SQEUCLIDEAN, near[c], other - point[d]);
            far = with_step(SQEUCLIDEAN, far, other + point[d]);
        }
        is_far[c] = above(near[c], far);
        near[c] = choose(is_far[c], far, near[c]);
        z[c] = near[c] * 0.25;
        ratio[c] = splat(terms[0]);
    }
    _Pragma("GCC unroll 18") for (int t = 1; t < 19; t++)
        EACH(c) ratio[c] = ratio[c] * z[c] + terms[t];
    EACH(c) {
        const vec chord = vsqrt(near[c]);
        PART(out, c) = choose(is_far[c], -chord, chord) * ratio[c] + keep(is_far[c], splat(PI));
    }
}

/* The angles between unit vectors in three dimensions. */
static void arc_costs(const double *point, const double *others, ptrdiff_t padded, double *out) {
    ptrdiff_t j = 0;
    for (; j + CHAINS * WIDTH <= padded; j += CHAINS * WIDTH)
        arcs_of(CHAINS, point, others + 3 * j, out + j);
    for (; j < padded; j += BLOCK) arcs_of(PARTS, point, others + 3 * j, out + j);
}

INLINE void raise_by_quarters(const int count, double *costs, int quarters) {
    vec x[CHAINS], result[CHAINS];
    EACH(c) x[c] = PART(costs, c), result[c] = splat(1.0);
    if (quarters & 3) {
        vec root[CHAINS];
        EACH(c) root[c] = vsqrt(x[c]);
        if (quarters & 1) EACH(c) result[c] = vsqrt(root[c]);
        if (quarters & 2) EACH(c) result[c] *= root[c];
    }
    for (int whole = 0; whole < quarters / 4; whole++) EACH(c) result[c] *= x[c];
    EACH(c) PART(costs, c) = result[c];
}

/* The power of 2 is split off exactly, so the error does not grow with ln(cost). `leading` is the
 * exponent's first 24 bits. */
INLINE void raise_by_logs(const int count, double *costs, double exponent, double leading) {
    vec twos[CHAINS], rest[CHAINS], s[CHAINS], scale[CHAINS];
    EACH(c) {
        const vec m = mantissa(PART(costs, c), &twos[c]);
        s[c] = (m - 1.0) / (m + 1.0);
    }
    EACH(c) rest[c] = atanh_tail(s[c] * s[c]);
    EACH(c) {
        const vec logs = (2 * exponent * s[c]) * (s[c] * s[c] * rest[c] + 1.0);
        scale[c] = (twos[c] * exponent + logs * (1 / LN2)) + ROUNDER;
        const vec n = scale[c] - ROUNDER;
        rest[c] = ((twos[c] * leading - n) + twos[c] * (exponent - leading)) * LN2 + logs;
        scale[c] = keep(above(n, splat(-1022.0)), (vec)((bits)scale[c] << 52));
    }
    exp_each(rest, count, -FLUSH);
    EACH(c) {
        const vec x = PART(costs, c), result = keep(above(x, splat(DBL_MIN)), rest[c] * scale[c]);
        PART(costs, c) = choose(above(x, splat(DBL_MAX)), x, result);
    }
}

/* Raises costs to a positive power in place. No finite cost may overflow. */
static void raise_costs(double *costs, ptrdiff_t padded, double exponent) {
    const int quarters = 4 * exponent <= MOST_QUARTERS ? (int)(4 * exponent) : 0;
    const ptrdiff_t chained = padded - padded % (CHAINS * WIDTH);
    ptrdiff_t j = 0;
    if (quarters == 4 * exponent) {
        for (; j < chained; j += CHAINS * WIDTH) raise_by_quarters(CHAINS, costs + j, quarters);
        for (; j < padded; j += BLOCK) raise_by_quarters(PARTS, costs + j, quarters);
    } else {
        const double leading = (float)exponent;
        for (; j < chained; j += CHAINS * WIDTH) raise_by_logs(CHAINS, costs + j, exponent, leading);
        for (; j < padded; j += BLOCK) raise_by_logs(PARTS, costs + j, exponent, leading);
    }
}
