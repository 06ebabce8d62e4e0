/* Pricing for exact transport: the search of a row for its least reduced costs, cost - g. */
#include <float.h>

INLINE void group_costs_in(const int metric, const double *points, const double *others,
                           ptrdiff_t dimension, ptrdiff_t length, double *out, ptrdiff_t stride) {
    const int count = FULL_ROWS;
    for (ptrdiff_t j = 0; j < length; j += BLOCK) {
        vec sums[FULL_ROWS][PARTS];
        EACH(r) EACH_PART(p) sums[r][p] = splat(0.0);
        for (ptrdiff_t d = 0; d < dimension; d++, others += BLOCK)
            EACH(r) EACH_PART(p)
                sums[r][p] = with_step(metric, sums[r][p],
                                       PART(others, p) - points[r * dimension + d]);
        EACH(r) EACH_PART(p)
            PART(out + r * stride + j, p) = metric == EUCLIDEAN ? vsqrt(sums[r][p]) : sums[r][p];
    }
}

/* Computes `point_costs` for FULL_ROWS consecutive points at once, which hides latency. */
static void group_costs(int metric, const double *points, const double *others,
                        ptrdiff_t dimension, ptrdiff_t length, double *out, ptrdiff_t stride) {
    if (metric == SQEUCLIDEAN)
        group_costs_in(SQEUCLIDEAN, points, others, dimension, length, out, stride);
    else if (metric == EUCLIDEAN)
        group_costs_in(EUCLIDEAN, points, others, dimension, length, out, stride);
    else if (metric == CITYBLOCK)
        group_costs_in(CITYBLOCK, points, others, dimension, length, out, stride);
    else
        group_costs_in(CHEBYSHEV, points, others, dimension, length, out, stride);
}

/* For each r below LANES, finds the least reduced cost in the columns j with j % LANES = r. */
static void lane_minima(const double *cost, const double *g, ptrdiff_t padded, double *minima) {
    enum { VECTORS = LANES / WIDTH };
    vec tops[VECTORS];
    for (int p = 0; p < VECTORS; p++) tops[p] = splat(-INFINITY);
    ptrdiff_t j = 0;
    for (; j + LANES <= padded; j += LANES)
        _Pragma("GCC unroll 16") for (int p = 0; p < VECTORS; p++)
            tops[p] = vmax(tops[p], PART(g + j, p) - PART(cost + j, p));
    _Pragma("GCC unroll 16") for (int p = 0; p < VECTORS; p++) {
        if (j + p * WIDTH < padded) tops[p] = vmax(tops[p], PART(g + j, p) - PART(cost + j, p));
        PART(minima, p) = -tops[p];
    }
}

/* Returns the count-th least of the minima. Ranking them all needs no branch. */
static double lane_bound(const double *minima, int count) {
    vec bound = splat(-INFINITY);
    for (int p = 0; p < LANES / WIDTH; p++) {
        const vec value = PART(minima, p);
        bits lower = {0};
        UNROLL for (int lane = 0; lane < LANES; lane++) lower -= above(value, splat(minima[lane]));
        bound = vmax(bound, choose((bits)((lower - count) >> 63 != 0), value, splat(-INFINITY)));
    }
    return lane_max(bound);
}

/* Lists the columns whose reduced cost is at most `bound`, and returns how many there are.
 * `columns` has room for twice `padded`: the blocks that hold any are listed first, in the second
 * half, which takes no branch. */
static ptrdiff_t columns_within(const double *cost, const double *g, double bound,
                                ptrdiff_t padded, int *columns) {
    int *starts = columns + padded;
    ptrdiff_t blocks = 0, count = 0;
    bound = bound < INFINITY ? bound : DBL_MAX;
    for (ptrdiff_t j = 0; j < padded; j += BLOCK) {
        vec gains[PARTS];
        EACH_PART(p) gains[p] = PART(g + j, p) - PART(cost + j, p);
        starts[blocks] = (int)j;
        blocks += any((bits)(block_max((const double *)gains) >= splat(-bound)));
    }
    for (ptrdiff_t b = 0; b < blocks; b++) {
        UNROLL for (int lane = 0; lane < BLOCK; lane++) {
            const int j = columns[count] = starts[b] + lane;
            count += cost[j] - g[j] <= bound;
        }
    }
    return count;
}

/* Where cost - f is below a column's minimum, it becomes the minimum and `row` is recorded. */
static void update_minima(const double *cost, double f, double row, ptrdiff_t padded,
                          double *minima, double *rows) {
    for (ptrdiff_t j = 0; j < padded; j += WIDTH) {
        const vec offer = AT(cost + j) - f;
        const bits is_lower = above(AT(minima + j), offer);
        AT(minima + j) = choose(is_lower, offer, AT(minima + j));
        AT(rows + j) = choose(is_lower, splat(row), AT(rows + j));
    }
}
