/* Soft (exponential) means, (1 / rate) ln E exp(rate x). expm1 keeps them accurate at any rate. */

INLINE vec weighted_run(const double *masses, const double *x, double centre, double rate,
                        double *out) {
    const int count = CHAINS;
    vec values[CHAINS], scales[CHAINS], total = splat(0.0);
    EACH(c) values[c] = keep(above(PART(masses, c), splat(0.0)), (PART(x, c) - centre) * rate);
    exp_parts(values, scales, count, -FLUSH);
    EACH(c) {
        const vec mass = PART(masses, c), rise = values[c] * scales[c];
        total += mass * (rise + (scales[c] - 1.0));
        PART(out, c) = mass * (rise + scales[c]);
    }
    return total;
}

/* Stores masses * exp(rate (x - centre)), and returns its total minus that of the masses. */
static double weighted_exp(const double *masses, const double *x, double centre, double rate,
                           double *out, ptrdiff_t n) {
    vec total = splat(0.0);
    ptrdiff_t j = 0;
    for (; j + RUN <= n; j += RUN) total += weighted_run(masses + j, x + j, centre, rate, out + j);
    if (j < n) {
        double rest[2][RUN] = {{0}};
        memcpy(rest[0], masses + j, (size_t)(n - j) * sizeof(double));
        memcpy(rest[1], x + j, (size_t)(n - j) * sizeof(double));
        total += weighted_run(rest[0], rest[1], centre, rate, rest[1]);
        memcpy(out + j, rest[1], (size_t)(n - j) * sizeof(double));
    }
    return lane_sum(total);
}

INLINE void soft_means_run(const double *weights, ptrdiff_t inputs, const double *x,
                           ptrdiff_t stride, double rate, double *means, double *ratios) {
    const int count = CHAINS;
    vec tops[CHAINS], excess[CHAINS], totals[CHAINS], values[CHAINS], scales[CHAINS];
    const double sign = rate < 0 ? -1.0 : 1.0;
    EACH(c) tops[c] = splat(-INFINITY), excess[c] = totals[c] = splat(0.0);
    for (ptrdiff_t a = 0; a < inputs; a++)
        EACH(c) tops[c] = vmax(tops[c], sign * PART(x + a * stride, c));
    EACH(c) tops[c] *= sign;
    for (ptrdiff_t a = 0; a < inputs; a++) {
        EACH(c) values[c] = (PART(x + a * stride, c) - tops[c]) * rate;
        exp_parts(values, scales, count, -700.0);
        EACH(c) {
            const vec rise = values[c] * scales[c];
            excess[c] += weights[a] * (rise + (scales[c] - 1.0));
            totals[c] += weights[a] * (PART(ratios + a * stride, c) = rise + scales[c]);
        }
    }
    EACH(c) {
        /* This is log1p: the logarithm of the rounded sum, corrected by its rounding error. */
        const bits is_near = above(excess[c], splat(-0.5));
        values[c] = totals[c] = choose(is_near, 1.0 + excess[c], totals[c]);
        excess[c] = keep(is_near, excess[c] - (totals[c] - 1.0));
        totals[c] = 1.0 / totals[c];
    }
    log_each(values, count);
    EACH(c) PART(means, c) = tops[c] + (values[c] + excess[c] * totals[c]) * (1.0 / rate);
    for (ptrdiff_t a = 0; a < inputs; a++) EACH(c) PART(ratios + a * stride, c) *= totals[c];
}

/* Finds each column's soft mean over the inputs, and exp(rate (x - mean)). `spare` must have room
 * for (inputs + 1) * CHAINS * BLOCK values. */
static void soft_means(const double *weights, ptrdiff_t inputs, const double *x, ptrdiff_t k,
                       double rate, double *means, double *ratios, double *spare) {
    ptrdiff_t j = 0;
    for (; j + RUN <= k; j += RUN)
        soft_means_run(weights, inputs, x + j, k, rate, means + j, ratios + j);
    if (j == k) return;
    const size_t bytes = (size_t)(k - j) * sizeof(double);
    memset(spare, 0, (size_t)inputs * RUN * sizeof(double));
    for (ptrdiff_t a = 0; a < inputs; a++) memcpy(spare + a * RUN, x + a * k + j, bytes);
    soft_means_run(weights, inputs, spare, RUN, rate, spare + inputs * RUN, spare);
    for (ptrdiff_t a = 0; a < inputs; a++) memcpy(ratios + a * k + j, spare + a * RUN, bytes);
    memcpy(means + j, spare + inputs * RUN, bytes);
}
