/* Gibbs rows of the squared distance in few dimensions. A screening in float32 finds the blocks
 * that matter, and only those are computed in float64. */

#define EACH_AXIS(d) UNROLL for (int d = 0; d < dimension; d++)
#define BY_DIMENSION(dimension, function, ...)      \
    if (dimension == 2) function(2, __VA_ARGS__);      \
    else if (dimension == 3) function(3, __VA_ARGS__); \
    else function(dimension, __VA_ARGS__)

/* Lists the blocks that may come within `depth` of the row's top, and estimates that top. */
INLINE void screen(const int dimension, const NearRows *rows, const double *point, double depth,
                   SparseRow *row) {
    const float *others = rows->rounded, *levels = rows->levels;
    float *exponents = rows->scratch;
    const ptrdiff_t padded = rows->padded;
    double norm = 0.0;
    bvec slopes[NEAR_AXES] = {{0}}, newer = -INFINITY - (bvec){0}, older = newer;
    EACH_AXIS(d) {
        slopes[d] = (float)(2 * rows->inverse_eta * point[d]) - (bvec){0};
        norm += point[d] * point[d];
    }
    for (ptrdiff_t j = 0; j < padded; j += BLOCK, others += dimension * BLOCK) {
        UNROLL for (int p = 0; p < FLOAT_PARTS; p++) {
            bvec exponent = BPART(levels + j, p);
            EACH_AXIS(d) exponent += slopes[d] * BPART(others + d * BLOCK, p);
            BPART(exponents + j, p) = exponent;
            const bvec top = bmax(older, exponent);
            older = newer, newer = top;
        }
    }
    newer = bmax(newer, older);
    float top = newer[0];
    UNROLL for (int lane = 1; lane < BLOCK_FLOATS; lane++) top = newer[lane] > top ? newer[lane] : top;
    const bvec floor = (float)(top - depth - 2 * SCREEN_ERROR) - (bvec){0};
    int *columns = row->columns;
    ptrdiff_t blocks = 0;
    _Pragma("GCC unroll 2") for (ptrdiff_t j = 0; j < padded; j += BLOCK) {
        columns[blocks] = (int)j;
        blocks += bany((bints)(BPART(exponents + j, 0) > floor)
                       | (bints)(BPART(exponents + j, FLOAT_PARTS - 1) > floor));
    }
    row->blocks = blocks;
    row->top = in_octaves(top + rows->shift - norm * rows->inverse_eta);
}

INLINE void near_exponents(const int dimension, const NearRows *rows, const double *point,
                           const SparseRow *row, double *out) {
    const double *all = rows->others, *v = rows->v, inverse_eta = rows->inverse_eta, top = row->top;
    const int *columns = row->columns;
    const ptrdiff_t blocks = row->blocks;
    vec here[NEAR_AXES] = {{0}};
    EACH_AXIS(d) here[d] = splat(point[d]);
    for (ptrdiff_t b = 0; b < blocks; b++, out += BLOCK) {
        const double *others = all + columns[b] * dimension, *potentials = v + columns[b];
        EACH_PART(p) {
            vec cost = splat(0.0);
            EACH_AXIS(d) cost = with_step(SQEUCLIDEAN, cost, PART(others + d * BLOCK, p) - here[d]);
            PART(out, p) = (PART(potentials, p) - top) - cost * inverse_eta;
        }
    }
}

INLINE void near_row_in(const int dimension, const NearRows *rows, const double *point,
                        double depth, SparseRow *row) {
    screen(dimension, rows, point, depth, row);
    near_exponents(dimension, rows, point, row, rows->exponents);
}

/* Writes whole runs of CHAINS vectors, so up to that many beyond the row's end. The row's sum is
 * set only in float64. */
static void near_row(const NearRows *rows, const double *point, double depth, int is_single,
                     SparseRow *row) {
    static const int places[] = {0, BLOCK, 2 * BLOCK, 3 * BLOCK};
    BY_DIMENSION(rows->dimension, near_row_in, rows, point, depth, row);
    const ptrdiff_t length = row->blocks * BLOCK;
    double *exponents = rows->exponents, *values = row->values;
    if (is_single) {
        for (ptrdiff_t j = 0; j < length; j += CHAINS * BLOCK_FLOATS)
            exp_to_floats(CHAINS, exponents + j, places, 0.0, (float *)values + j);
        return;
    }
    vec sum = splat(0.0);
    EACH_VECTOR(j, RUN - BLOCK) AT(exponents + length + j) = splat(-INFINITY);
    for (ptrdiff_t j = 0; j < length; j += RUN)
        sum += exp_blocks(CHAINS, exponents + j, places, 0.0, values + j);
    row->sum = lane_sum(sum);
}

INLINE void moments_in(const int dimension, const NearRows *rows, const double *point,
                       const SparseRow *row, double mass, double *moments, double *opposite) {
    const double *values = row->values, *all = rows->others;
    const int *columns = row->columns;
    const ptrdiff_t blocks = row->blocks;
    vec here[NEAR_AXES], sums[NEAR_AXES], squares[NEAR_AXES];
    EACH_AXIS(d) here[d] = splat(point[d]), sums[d] = squares[d] = splat(0.0);
    for (ptrdiff_t b = 0; b < blocks; b++, values += BLOCK) {
        const ptrdiff_t first = columns[b] * dimension;
        EACH_PART(p) {
            const vec entry = mass * PART(values, p);
            EACH_AXIS(d) {
                const vec step = here[d] - PART(all + first + d * BLOCK, p), moment = entry * step;
                sums[d] += moment, squares[d] += moment * step;
                if (opposite) PART(opposite + first + d * BLOCK, p) -= moment;
            }
        }
    }
    vec cost = splat(0.0);
    EACH_AXIS(d) moments[1 + d] = lane_sum(sums[d]), cost += squares[d];
    moments[0] = lane_sum(cost);
}

/* For the entries mass * row, in float64: `moments` gets the sums of |x - y|^2 and then of x - y.
 * Unless it is NULL, `opposite` gains each column's y - x, and is laid out as the columns are. */
static void near_moments(const NearRows *rows, const double *point, const SparseRow *row,
                         double mass, double *moments, double *opposite) {
    if (opposite) {
        BY_DIMENSION(rows->dimension, moments_in, rows, point, row, mass, moments, opposite);
    } else {
        BY_DIMENSION(rows->dimension, moments_in, rows, point, row, mass, moments, NULL);
    }
}
