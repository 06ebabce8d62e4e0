/* Elementwise operations, reductions and the small matrix product. */

#define RUN (CHAINS * WIDTH)

INLINE void exp_run(const double *x, double shift, double floor, double scale, double *out) {
    const int count = CHAINS;
    vec values[CHAINS];
    EACH(c) values[c] = PART(x, c) - shift;
    exp_each(values, count, floor);
    EACH(c) PART(out, c) = values[c] * scale;
}

INLINE void log_run(const double *x, double scale, double shift, double *out) {
    const int count = CHAINS;
    vec values[CHAINS];
    EACH(c) values[c] = PART(x, c) * scale;
    log_each(values, count);
    EACH(c) PART(out, c) = values[c] + shift;
}

/* The last few elements are padded to a full run, so that all get the same rounding. */
#define MAP(run, ...)                                               \
    ptrdiff_t j = 0;                                                \
    for (; j + RUN <= n; j += RUN) run(x + j, __VA_ARGS__, out + j); \
    if (j < n) {                                                    \
        double rest[RUN] = {0};                                     \
        memcpy(rest, x + j, (size_t)(n - j) * sizeof(double));      \
        run(rest, __VA_ARGS__, rest);                               \
        memcpy(out + j, rest, (size_t)(n - j) * sizeof(double));    \
    }

static void exp_shifted(const double *x, double shift, double floor, double scale, double *out,
                        ptrdiff_t n) {
    MAP(exp_run, shift, floor, scale)
}

static void log_shifted(const double *x, double scale, double shift, double *out, ptrdiff_t n) {
    MAP(log_run, scale, shift)
}

INLINE double signed_max(const double sign, const double *x, ptrdiff_t n) {
    vec tops[PARTS];
    EACH_PART(p) tops[p] = splat(-INFINITY);
    ptrdiff_t j = 0;
    for (; j + BLOCK <= n; j += BLOCK) EACH_PART(p) tops[p] = vmax(tops[p], sign * PART(x + j, p));
    double top = lane_max(block_max((const double *)tops));
    for (; j < n; j++) top = sign * x[j] > top ? sign * x[j] : top;
    return sign * top;
}

static double peak(const double *x, ptrdiff_t n) { return signed_max(1.0, x, n); }

static double lowest(const double *x, ptrdiff_t n) { return signed_max(-1.0, x, n); }

/* Copies x, and widens `extremes` to its least, its largest and its largest finite value. The least
 * becomes -inf if there is a NaN. */
static void copy_extremes(const double *x, double *out, ptrdiff_t n, double *extremes) {
    vec lows[PARTS], highs[PARTS], finite[PARTS];
    EACH_PART(p) {
        lows[p] = splat(extremes[0]), highs[p] = splat(extremes[1]);
        finite[p] = splat(extremes[2]);
    }
    for (ptrdiff_t j = 0; j < n; j += BLOCK) {
        double rest[BLOCK];
        const double *block = x + j;
        if (j + BLOCK > n) {
            for (int lane = 0; lane < BLOCK; lane++) rest[lane] = x[j + lane < n ? j + lane : j];
            block = rest;
        }
        EACH_PART(p) {
            const vec value = PART(out + j, p) = PART(block, p);
            lows[p] = vmin(vmax(value, splat(-INFINITY)), lows[p]);
            highs[p] = vmax(value, highs[p]);
            finite[p] = vmax((vec)((bits)value | (bits)(value == INFINITY)), finite[p]);
        }
    }
    EACH_PART(p) lows[p] = -lows[p];
    extremes[0] = -lane_max(block_max((const double *)lows));
    extremes[1] = lane_max(block_max((const double *)highs));
    extremes[2] = lane_max(block_max((const double *)finite));
}

static void divide(const double *x, const double *y, double y_scale, double *out, ptrdiff_t n) {
    ptrdiff_t j = 0;
    for (; j + WIDTH <= n; j += WIDTH) AT(out + j) = AT(x + j) / (AT(y + j) * y_scale);
    for (; j < n; j++) out[j] = x[j] / (y[j] * y_scale);
}

/* Scales the entries above `smallest`, and sets the others to 0. */
static void scale_flushed(double *x, double scale, double smallest, ptrdiff_t n) {
    ptrdiff_t j = 0;
    for (; j + WIDTH <= n; j += WIDTH)
        AT(x + j) = keep(above(AT(x + j), splat(smallest)), AT(x + j)) * scale;
    for (; j < n; j++) x[j] = x[j] > smallest ? x[j] * scale : 0.0;
}

/* Four running sums hide the latency of an addition. */
#define REDUCE(x, y, n, vector_term, scalar_term)                       \
    vec sums[4] = {{0}, {0}, {0}, {0}};                                 \
    ptrdiff_t j = 0;                                                    \
    for (; j + 4 * WIDTH <= n; j += 4 * WIDTH) {                        \
        UNROLL for (int p = 0; p < 4; p++) {                            \
            vec a = PART(x + j, p), b = PART(y + j, p);                 \
            sums[p] += vector_term;                                     \
        }                                                               \
    }                                                                   \
    double sum = lane_sum((sums[0] + sums[1]) + (sums[2] + sums[3]));   \
    for (; j < n; j++) {                                                \
        double a = x[j], b = y[j];                                      \
        sum += scalar_term;                                             \
    }                                                                   \
    return sum;

static double dot(const double *x, const double *y, ptrdiff_t n) { REDUCE(x, y, n, a * b, a * b) }

static double distance(const double *x, const double *y, ptrdiff_t n) {
    REDUCE(x, y, n, vabs(a - b), fabs(a - b))
}

static void combine(double a, const double *x, double b, const double *y, double *out,
                    ptrdiff_t n) {
    ptrdiff_t j = 0;
    for (; j + BLOCK <= n; j += BLOCK)
        EACH_PART(p) PART(out + j, p) = a * PART(x + j, p) + b * PART(y + j, p);
    for (; j < n; j++) out[j] = a * x[j] + b * y[j];
}

static void multiply(const double *x, const double *y, double *out, ptrdiff_t n) {
    ptrdiff_t j = 0;
    for (; j + BLOCK <= n; j += BLOCK)
        EACH_PART(p) PART(out + j, p) = PART(x + j, p) * PART(y + j, p);
    for (; j < n; j++) out[j] = x[j] * y[j];
}

/* Eight accumulators keep both multiply-add ports busy. */
#define PRODUCT_ROWS (8 / PARTS)

INLINE void product_rows(const int rows, const double *matrix, ptrdiff_t row_stride,
                         ptrdiff_t column_stride, ptrdiff_t inner, const double *x, double *y,
                         int accumulate) {
    vec sums[PRODUCT_ROWS][PARTS];
    UNROLL for (int i = 0; i < rows; i++)
        EACH_PART(p) sums[i][p] = accumulate ? PART(y + i * BLOCK, p) : splat(0.0);
    for (ptrdiff_t j = 0; j < inner; j++, matrix += column_stride, x += BLOCK) {
        UNROLL for (int i = 0; i < rows; i++) {
            vec entry = splat(matrix[i * row_stride]);
            EACH_PART(p) sums[i][p] += entry * PART(x, p);
        }
    }
    UNROLL for (int i = 0; i < rows; i++) EACH_PART(p) PART(y + i * BLOCK, p) = sums[i][p];
}

/* y (rows x BLOCK) = matrix x (inner x BLOCK). The strides also give transposes and Toeplitz. */
static void product(const double *matrix, ptrdiff_t row_stride, ptrdiff_t column_stride,
                    ptrdiff_t rows, ptrdiff_t inner, const double *x, double *y, int accumulate) {
    ptrdiff_t i = 0;
    for (; i + PRODUCT_ROWS <= rows; i += PRODUCT_ROWS)
        product_rows(PRODUCT_ROWS, matrix + i * row_stride, row_stride, column_stride, inner, x,
                     y + i * BLOCK, accumulate);
    for (; i < rows; i++)
        product_rows(1, matrix + i * row_stride, row_stride, column_stride, inner, x,
                     y + i * BLOCK, accumulate);
}
