/* Elementwise operations, reductions and the small matrix product. */

/* The last few elements go through a whole vector too, so that all get the same rounding. */
#define MAP(x, out, n, value, expression)                               \
    ptrdiff_t j = 0;                                                    \
    _Pragma("GCC unroll 2") for (; j + WIDTH <= n; j += WIDTH) {        \
        vec value = AT(x + j);                                          \
        AT(out + j) = expression;                                       \
    }                                                                   \
    if (j < n) {                                                        \
        vec value = splat(x[j]);                                        \
        memcpy(&value, x + j, (size_t)(n - j) * sizeof(double));        \
        value = expression;                                             \
        memcpy(out + j, &value, (size_t)(n - j) * sizeof(double));      \
    }

static void exp_shifted(const double *x, double shift, double floor, double scale, double *out,
                        ptrdiff_t n) {
    MAP(x, out, n, value, vexp(value - shift, floor) * scale)
}

static void log_shifted(const double *x, double scale, double shift, double *out, ptrdiff_t n) {
    MAP(x, out, n, value, vlog(value * scale) + shift)
}

static double peak(const double *x, ptrdiff_t n) {
    vec tops = splat(-INFINITY);
    ptrdiff_t j = 0;
    for (; j + BLOCK <= n; j += BLOCK) tops = vmax(tops, block_max(x + j));
    double top = lane_max(tops);
    for (; j < n; j++) top = x[j] > top ? x[j] : top;
    return top;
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
