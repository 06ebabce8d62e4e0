/* One row of a cost, and of its Gibbs kernel. */

INLINE vec with_step(const int metric, vec sum, vec step) {
    if (metric == CHEBYSHEV) return vmax(sum, vabs(step));
    return metric == CITYBLOCK ? sum + vabs(step) : sum + step * step;
}

INLINE void costs_in(const int metric, const double *point, const double *others,
                     ptrdiff_t dimension, ptrdiff_t padded, double *out) {
    for (ptrdiff_t j = 0; j < padded; j += BLOCK) {
        vec sums[PARTS];
        EACH_PART(p) sums[p] = splat(0.0);
        for (ptrdiff_t d = 0; d < dimension; d++, others += BLOCK)
            EACH_PART(p) sums[p] = with_step(metric, sums[p], PART(others, p) - point[d]);
        if (metric == EUCLIDEAN) EACH_PART(p) sums[p] = vsqrt(sums[p]);
        EACH_PART(p) PART(out + j, p) = sums[p];
    }
}

INLINE void costs_by_dimension(const int metric, const double *point, const double *others,
                               ptrdiff_t dimension, ptrdiff_t padded, double *out) {
    if (dimension == 1) costs_in(metric, point, others, 1, padded, out);
    else if (dimension == 2) costs_in(metric, point, others, 2, padded, out);
    else if (dimension == 3) costs_in(metric, point, others, 3, padded, out);
    else costs_in(metric, point, others, dimension, padded, out);
}

/* `others` is laid out as (block, coordinate, point in the block). */
static void point_costs(int metric, const double *point, const double *others,
                        ptrdiff_t dimension, ptrdiff_t padded, double *out) {
    if (metric == SQEUCLIDEAN)
        costs_by_dimension(SQEUCLIDEAN, point, others, dimension, padded, out);
    else if (metric == EUCLIDEAN)
        costs_by_dimension(EUCLIDEAN, point, others, dimension, padded, out);
    else if (metric == CITYBLOCK)
        costs_by_dimension(CITYBLOCK, point, others, dimension, padded, out);
    else
        costs_by_dimension(CHEBYSHEV, point, others, dimension, padded, out);
}

INLINE vec exp_blocks(const int count, const double *exponents, const int *columns, double top,
                      double *out) {
    vec values[CHAINS], sum = splat(0.0);
    EACH(c) values[c] = PART(exponents + columns[c / PARTS], c % PARTS) - top;
    exp_each(values, count, -FLUSH);
    EACH(c) sum += PART(out, c) = values[c];
    return sum;
}

/* Fills a row whose blocks are listed. `upcoming` is fetched while the exps keep the core busy. */
INLINE void exp_listed(const double *exponents, ptrdiff_t blocks, double top,
                       const double *upcoming, SparseRow *row) {
    vec sum = splat(0.0);
    double *values = row->values;
    const int *columns = row->columns;
    ptrdiff_t b = 0;
    for (; b + CHAINS / PARTS <= blocks; b += CHAINS / PARTS) {
        UNROLL for (int ahead = 0; ahead < CHAINS / PARTS; ahead++)
            __builtin_prefetch(upcoming + (b + ahead) * BLOCK, 0, 2);
        sum += exp_blocks(CHAINS, exponents, columns + b, top, values + b * BLOCK);
    }
    for (; b < blocks; b++)
        sum += exp_blocks(PARTS, exponents, columns + b, top, values + b * BLOCK);
    row->blocks = blocks;
    row->top = top;
    row->sum = lane_sum(sum);
}

/* Fills `exponents`, finds the row's top, and lists the blocks that come within `depth` of it. */
INLINE void list_significant(const double *cost, const double *v, double inverse_eta, double depth,
                             ptrdiff_t padded, double *exponents, SparseRow *row) {
    vec tops[2][PARTS];
    EACH_PART(p) tops[0][p] = tops[1][p] = splat(-INFINITY);
    for (ptrdiff_t j = 0; j < padded; j += BLOCK) {
        EACH_PART(p) {
            const vec exponent = PART(v + j, p) - PART(cost + j, p) * inverse_eta;
            const vec older = tops[0][p];
            PART(exponents + j, p) = exponent;
            tops[0][p] = tops[1][p], tops[1][p] = vmax(older, exponent);
        }
    }
    const double top = lane_max(
        vmax(block_max((const double *)tops[0]), block_max((const double *)tops[1])));
    int *columns = row->columns;
    ptrdiff_t blocks = 0;
    for (ptrdiff_t j = 0; j < padded; j += BLOCK) {
        columns[blocks] = (int)j;
        blocks += any(above(block_max(exponents + j) - top, splat(-depth)));
    }
    row->blocks = blocks, row->top = top;
}

/* Computes a Gibbs row with v absorbed, truncated at `depth`. Only the kept blocks take exps. */
static void absorb(const double *cost, const double *v, double inverse_eta, double depth,
                   ptrdiff_t padded, double *scratch, SparseRow *row) {
    list_significant(cost, v, inverse_eta, depth, padded, scratch, row);
    exp_listed(scratch, row->blocks, row->top, cost + padded, row); /* a matrix's next row */
}

static double row_dot(const SparseRow *row, const double *x) {
    const double *values = row->values;
    const int *columns = row->columns;
    vec even[PARTS], odd[PARTS];
    EACH_PART(p) even[p] = odd[p] = splat(0.0);
    ptrdiff_t b = 0;
    for (; b + 2 <= row->blocks; b += 2, values += 2 * BLOCK) {
        EACH_PART(p) even[p] += PART(values, p) * PART(x + columns[b], p);
        EACH_PART(p) odd[p] += PART(values + BLOCK, p) * PART(x + columns[b + 1], p);
    }
    if (b < row->blocks) EACH_PART(p) even[p] += PART(values, p) * PART(x + columns[b], p);
    vec sum = splat(0.0);
    EACH_PART(p) sum += even[p] + odd[p];
    return lane_sum(sum);
}

static void row_add(const SparseRow *row, double factor, double *out) {
    const double *values = row->values;
    const int *columns = row->columns;
    const ptrdiff_t blocks = row->blocks;
    for (ptrdiff_t b = 0; b < blocks; b++, values += BLOCK) {
        double *block = out + columns[b];
        __builtin_prefetch(values + blocks * BLOCK, 0, 2); /* the next stored row */
        EACH_PART(p) PART(block, p) += factor * PART(values, p);
    }
}

/* Adds factor * (the softmax of the row times `scalings` - the softmax of the row). */
static void row_add_change(const SparseRow *row, const double *scalings, double factor,
                           double *out) {
    const double *values = row->values;
    const int *columns = row->columns;
    const ptrdiff_t blocks = row->blocks;
    const double now = factor / row_dot(row, scalings), then = factor / row->sum;
    for (ptrdiff_t b = 0; b < blocks; b++, values += BLOCK) {
        const ptrdiff_t j = columns[b];
        EACH_PART(p) PART(out + j, p) += PART(values, p) * (now * PART(scalings + j, p) - then);
    }
}

/* Returns sum_j p_j (1 - p_j) x_j, where p is the row's softmax. */
static double row_curvature(const SparseRow *row, const double *x) {
    const double *values = row->values, inverse = 1.0 / row->sum;
    vec sum = splat(0.0);
    for (ptrdiff_t b = 0; b < row->blocks; b++, values += BLOCK) {
        EACH_PART(p) {
            const vec share = PART(values, p) * inverse;
            sum += share * (1.0 - share) * PART(x + row->columns[b], p);
        }
    }
    return lane_sum(sum);
}

/* These two take FULL_ROWS consecutive untruncated rows, so that x or out is read only once. */
static void full_dots(const double *rows, ptrdiff_t padded, const double *x, double *dots) {
    const int count = FULL_ROWS;
    vec sums[FULL_ROWS][2] = {{{0}}};
    for (ptrdiff_t j = 0; j < padded; j += BLOCK)
        EACH_PART(p) EACH(r) sums[r][p % 2] += PART(rows + r * padded + j, p) * PART(x + j, p);
    EACH(r) dots[r] = lane_sum(sums[r][0] + sums[r][1]);
}

static void full_add(const double *rows, ptrdiff_t padded, const double *factors, double *out) {
    const int count = FULL_ROWS;
    vec factor[FULL_ROWS];
    EACH(r) factor[r] = splat(factors[r]);
    for (ptrdiff_t j = 0; j < padded; j += BLOCK) {
        EACH_PART(p) {
            vec sum = PART(out + j, p);
            EACH(r) sum += factor[r] * PART(rows + r * padded + j, p);
            PART(out + j, p) = sum;
        }
    }
}

/* Lists the entries of row * x above a threshold, and returns how many there are. */
static ptrdiff_t row_select(const SparseRow *row, const double *x, double threshold,
                            double *values, int *columns) {
    ptrdiff_t count = 0;
    for (ptrdiff_t b = 0; b < row->blocks; b++) {
        const int first = row->columns[b];
        double entries[BLOCK];
        EACH_PART(p) PART(entries, p) = PART(row->values + b * BLOCK, p) * PART(x + first, p);
        if (!any(above(block_max(entries), splat(threshold)))) continue;
        for (int lane = 0; lane < BLOCK; lane++) {
            values[count] = entries[lane];
            columns[count] = first + lane;
            count += entries[lane] > threshold;
        }
    }
    return count;
}
