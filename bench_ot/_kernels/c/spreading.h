/* Spreading from points to a lattice, and gathering back, for a fast Gauss transform.
 *
 * BLOCK neighbouring points share one window of nodes, and each takes a vector lane, so that
 * spreading them onto the nodes or gathering from those is a small matrix product. */

typedef struct {
    ptrdiff_t first[3], length[3];
    double weights[3][(MOST_WINDOW + BLOCK) * BLOCK]; /* (node, point), then zeros */
} Window;

INLINE void weigh_axis(const Patch *patch, int axis, const double *places, Window *window) {
    double *weights = window->weights[axis], negated[BLOCK];
    const double reach = patch->reach[axis], rate = patch->rate;
    EACH_PART(p) PART(negated, p) = -PART(places, p);
    const ptrdiff_t first = (ptrdiff_t)ceil(-lane_max(block_max(negated)) - reach);
    const ptrdiff_t length = (ptrdiff_t)floor(lane_max(block_max(places)) + reach) - first + 1;
    const ptrdiff_t middle = length / 2;
    /* From the middle outwards, each weight is the last times a ratio that falls steadily. */
    vec here[PARTS], up[PARTS], down[PARTS], rising[PARTS], falling[PARTS];
    EACH_PART(p) {
        const vec offset = (double)(first + middle) - PART(places, p);
        vec pair[CHAINS] = {-rate * offset * offset, -rate * (2.0 * offset + 1.0)};
        exp_each(pair, 2, -700.0);
        here[p] = rising[p] = falling[p] = pair[0];
        up[p] = pair[1];
        down[p] = patch->decay[1] / up[p];
    }
    const vec least = splat(patch->least[axis]);
    EACH_PART(p) PART(weights + middle * BLOCK, p) = keep(above(here[p], least), here[p]);
    for (ptrdiff_t step = 0; step < middle; step++) {
        EACH_PART(p) {
            rising[p] *= up[p] * patch->decay[step];
            falling[p] *= down[p] * patch->decay[step];
            PART(weights + (middle + 1 + step) * BLOCK, p) = keep(above(rising[p], least), rising[p]);
            PART(weights + (middle - 1 - step) * BLOCK, p) = keep(above(falling[p], least), falling[p]);
        }
    }
    for (ptrdiff_t j = 0; j < BLOCK * BLOCK; j += WIDTH) AT(weights + length * BLOCK + j) = splat(0.0);
    window->first[axis] = first - patch->first[axis];
    window->length[axis] = length;
}

/* Returns where the window of the points from `start` on begins among the patch's values. */
INLINE ptrdiff_t open_window(const Patch *patch, ptrdiff_t start, Window *window) {
    const ptrdiff_t last = patch->count - 1;
    for (int axis = 0; axis < 3; axis++) {
        if (axis < 3 - patch->dimension) {
            window->first[axis] = 0, window->length[axis] = 1;
            EACH_PART(p) PART(window->weights[axis], p) = splat(1.0);
            continue;
        }
        double places[BLOCK];
        const double *all = patch->places[axis];
        if (start + BLOCK <= patch->count) memcpy(places, all + start, sizeof places);
        else for (int p = 0; p < BLOCK; p++) places[p] = all[start + p < last ? start + p : last];
        weigh_axis(patch, axis, places, window);
    }
    return (window->first[0] * patch->size[1] + window->first[1]) * patch->size[2] +
           window->first[2];
}

#define WINDOW_ROWS 4
#define EACH_POINT(p) UNROLL for (int p = 0; p < BLOCK; p++)

INLINE void add_products(const int rows, const int count, const double *factors,
                         const double *lines, double *values, ptrdiff_t stride) {
    vec sums[WINDOW_ROWS][3];
    UNROLL for (int r = 0; r < rows; r++) EACH(c) sums[r][c] = PART(values + r * stride, c);
    EACH_POINT(p) {
        UNROLL for (int r = 0; r < rows; r++) {
            const vec factor = splat(factors[r * BLOCK + p]);
            EACH(c) sums[r][c] += factor * PART(lines + p * (MOST_WINDOW + BLOCK), c);
        }
    }
    UNROLL for (int r = 0; r < rows; r++) EACH(c) PART(values + r * stride, c) = sums[r][c];
}

INLINE void add_rows(const int rows, const double *factors, const double *lines, ptrdiff_t length,
                     double *values, ptrdiff_t stride) {
    ptrdiff_t l = 0;
    for (; l + WIDTH < length; l += 2 * WIDTH)
        add_products(rows, 2, factors, lines + l, values + l, stride);
    if (l < length) add_products(rows, 1, factors, lines + l, values + l, stride);
}

/* Adds each point's weights, times its factor, to the patch's values. Zeros are added to as many as
 * WINDOW_ROWS rows past their end. `factors` is padded with zeros. */
static void spread_points(const Patch *patch, const double *factors, double *values) {
    Window window;
    double lines[BLOCK][MOST_WINDOW + BLOCK], scaled[WINDOW_ROWS * BLOCK];
    const ptrdiff_t stride = patch->size[2];
    for (ptrdiff_t start = 0; start < patch->count; start += BLOCK, factors += BLOCK) {
        if (!any(above(block_max(factors), splat(0.0)))) continue;
        double *plane = values + open_window(patch, start, &window);
        const ptrdiff_t length = window.length[2];
        for (ptrdiff_t l = 0; l < length; l += WIDTH) {
            EACH_POINT(p) {
                vec line = splat(0.0);
                UNROLL for (int lane = 0; lane < WIDTH; lane++)
                    line[lane] = window.weights[2][(l + lane) * BLOCK + p];
                AT(lines[p] + l) = line;
            }
        }
        if (patch->dimension == 1) {
            add_rows(1, factors, lines[0], length, plane, stride);
            continue;
        }
        for (ptrdiff_t i = 0; i < window.length[0]; i++, plane += patch->size[1] * stride) {
            vec outer[PARTS];
            EACH_PART(p) outer[p] = PART(factors, p) * PART(window.weights[0] + i * BLOCK, p);
            for (ptrdiff_t j = 0; j < window.length[1]; j += WINDOW_ROWS) {
                UNROLL for (int r = 0; r < WINDOW_ROWS; r++) EACH_PART(p)
                    PART(scaled + r * BLOCK, p) =
                        outer[p] * PART(window.weights[1] + (j + r) * BLOCK, p);
                __asm__("" : : "r"(scaled) : "memory"); /* broadcasts from memory take no shuffle */
                add_rows(WINDOW_ROWS, scaled, lines[0], length, plane + j * stride, stride);
            }
        }
    }
}

INLINE void weigh_rows(const int count, const double *values, ptrdiff_t stride,
                       const Window *window, ptrdiff_t j, vec *totals) {
    vec sums[PRODUCT_ROWS][PARTS];
    EACH(r) EACH_PART(p) sums[r][p] = splat(0.0);
    const double *weights = window->weights[2];
    for (ptrdiff_t l = 0; l < window->length[2]; l++, weights += BLOCK)
        EACH(r) EACH_PART(p) sums[r][p] += splat(values[r * stride + l]) * PART(weights, p);
    EACH(r) EACH_PART(p) totals[p] += sums[r][p] * PART(window->weights[1] + (j + r) * BLOCK, p);
}

/* Sums each point's weights times the patch's values into a padded `out`. As many as BLOCK rows
 * past the values' end are read, and must be finite. */
static void gather_points(const Patch *patch, const double *values, double *out) {
    Window window;
    const ptrdiff_t stride = patch->size[2];
    for (ptrdiff_t start = 0; start < patch->count; start += BLOCK) {
        const double *plane = values + open_window(patch, start, &window);
        vec totals[PARTS], inner[PARTS];
        EACH_PART(p) totals[p] = splat(0.0);
        for (ptrdiff_t i = 0; i < window.length[0]; i++, plane += patch->size[1] * stride) {
            EACH_PART(p) inner[p] = splat(0.0);
            if (patch->dimension == 1) weigh_rows(1, plane, stride, &window, 0, inner);
            else for (ptrdiff_t j = 0; j < window.length[1]; j += PRODUCT_ROWS)
                weigh_rows(PRODUCT_ROWS, plane + j * stride, stride, &window, j, inner);
            EACH_PART(p) totals[p] += inner[p] * PART(window.weights[0] + i * BLOCK, p);
        }
        EACH_PART(p) PART(out + start, p) = totals[p];
    }
}

INLINE void add_logs_run(const int count, ptrdiff_t first, const double *values, double base,
                         const double *terms, double *logs) {
    vec term[CHAINS], scale[CHAINS], ratio[CHAINS], before[CHAINS];
    bits present[CHAINS], some = {0};
    values += first * BLOCK, terms += first * BLOCK, logs += first * BLOCK;
    EACH(c) some |= present[c] = above(PART(values, c), splat(0x1p-1000));
    if (!any(some)) return;
    EACH(c) {
        vec exponent;
        term[c] = mantissa(choose(present[c], PART(values, c), splat(1.0)), &exponent);
        scale[c] = (base + PART(terms, c)) + (exponent - LIFT_BITS) * LN2;
        before[c] = PART(logs, c);
        ratio[c] = -vabs(scale[c] - before[c]);
    }
    exp_each(ratio, count, -FLUSH);
    EACH(c) term[c] = choose(above(scale[c], before[c]), term[c] + ratio[c], term[c] * ratio[c] + 1.0);
    log_each(term, count);
    EACH(c) PART(logs, c) = choose(present[c], vmax(scale[c], before[c]) + term[c], before[c]);
}

/* logs = ln(e^logs + values / LIFT e^(base + terms)), over a padded length. */
static void add_logs(const double *values, double base, const double *terms, double *logs,
                     ptrdiff_t padded) {
    IN_RUNS(padded / BLOCK, add_logs_run, values, base, terms, logs)
}

/* out = logs + base + terms, over a padded length. Returns the largest. */
static double add_terms(const double *logs, double base, const double *terms, double *out,
                        ptrdiff_t padded) {
    vec top = splat(-INFINITY);
    for (ptrdiff_t j = 0; j < padded; j += WIDTH)
        top = vmax(top, AT(out + j) = AT(logs + j) + (AT(terms + j) + base));
    return lane_max(top);
}
