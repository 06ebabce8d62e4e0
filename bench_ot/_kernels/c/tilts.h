/* Soft means, (1 / rate) ln E exp(rate x). By way of expm1 they keep their digits at any rate. */

INLINE vec tilt_run(const double *masses, const double *x, double centre, double rate,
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

/* masses * exp(rate (x - centre)), and how much more they add up to than the masses. */
static double tilt(const double *masses, const double *x, double centre, double rate, double *out,
                   ptrdiff_t n) {
    vec total = splat(0.0);
    ptrdiff_t j = 0;
    for (; j + RUN <= n; j += RUN) total += tilt_run(masses + j, x + j, centre, rate, out + j);
    if (j < n) {
        double rest[2][RUN] = {{0}};
        memcpy(rest[0], masses + j, (size_t)(n - j) * sizeof(double));
        memcpy(rest[1], x + j, (size_t)(n - j) * sizeof(double));
        total += tilt_run(rest[0], rest[1], centre, rate, rest[1]);
        memcpy(out + j, rest[1], (size_t)(n - j) * sizeof(double));
    }
    return lane_sum(total);
}

INLINE void tilt_across_run(const double *weights, ptrdiff_t inputs, const double *x,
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
        /* log1p, from the logarithm of a rounded sum and what the rounding took. */
        const bits is_near = above(excess[c], splat(-0.5));
        values[c] = totals[c] = choose(is_near, 1.0 + excess[c], totals[c]);
        excess[c] = keep(is_near, excess[c] - (totals[c] - 1.0));
        totals[c] = 1.0 / totals[c];
    }
    log_each(values, count);
    EACH(c) PART(means, c) = tops[c] + (values[c] + excess[c] * totals[c]) * (1.0 / rate);
    for (ptrdiff_t a = 0; a < inputs; a++) EACH(c) PART(ratios + a * stride, c) *= totals[c];
}

/* Each column's soft mean over the inputs, and exp(rate (x - mean)). `spare` holds
 * (inputs + 1) * CHAINS * BLOCK values. */
static void tilt_across(const double *weights, ptrdiff_t inputs, const double *x, ptrdiff_t k,
                        double rate, double *means, double *ratios, double *spare) {
    ptrdiff_t j = 0;
    for (; j + RUN <= k; j += RUN)
        tilt_across_run(weights, inputs, x + j, k, rate, means + j, ratios + j);
    if (j == k) return;
    const size_t bytes = (size_t)(k - j) * sizeof(double);
    memset(spare, 0, (size_t)inputs * RUN * sizeof(double));
    for (ptrdiff_t a = 0; a < inputs; a++) memcpy(spare + a * RUN, x + a * k + j, bytes);
    tilt_across_run(weights, inputs, spare, RUN, rate, spare + inputs * RUN, spare);
    for (ptrdiff_t a = 0; a < inputs; a++) memcpy(ratios + a * k + j, spare + a * RUN, bytes);
    memcpy(means + j, spare + inputs * RUN, bytes);
}
