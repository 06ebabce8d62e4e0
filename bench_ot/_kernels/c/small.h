/* Problems that fit in the cache. Rows are padded, and so is their number, with rows of no mass. */

#if WIDTH == 8
#define EVENS 0, 2, 4, 6, 8, 10, 12, 14
#define ODDS 1, 3, 5, 7, 9, 11, 13, 15
#elif WIDTH == 4
#define EVENS 0, 2, 4, 6
#define ODDS 1, 3, 5, 7
#else
#define EVENS 0, 2
#define ODDS 1, 3
#endif
#ifdef __clang__
#define SHUFFLE(x, y, ...) __builtin_shufflevector(x, y, __VA_ARGS__)
#else
#define SHUFFLE(x, y, ...) __builtin_shuffle(x, y, (bits){__VA_ARGS__})
#endif
#define EACH_LINE(r) UNROLL for (int r = 0; r < BLOCK; r++)
#define EACH_VECTOR(j, length) for (ptrdiff_t j = 0; j < (length); j += WIDTH)
/* Stands in for a column's mass when the kernel has flushed all of it. */
#define FAINT 1e-130

/* Leaves the sums, or the maxima, of BLOCK vectors in the lanes of the first PARTS. */
INLINE void fold(vec *x, const int maxima) {
    UNROLL for (int left = BLOCK / 2; left >= PARTS; left /= 2) {
        UNROLL for (int r = 0; r < left; r++) {
            const vec even = SHUFFLE(x[2 * r], x[2 * r + 1], EVENS);
            const vec odd = SHUFFLE(x[2 * r], x[2 * r + 1], ODDS);
            if (maxima) x[r] = vmax(even, odd);
            else x[r] = even + odd;
        }
    }
}

/* The Gibbs kernel exp(v - cost / eta - top), where `tops` gets each row's largest exponent. */
static void gibbs_rows(const double *cost, ptrdiff_t height, ptrdiff_t padded, const double *v,
                       double inverse_eta, double *kernel, double *tops) {
    for (ptrdiff_t i = 0; i < height; i += BLOCK) {
        const double *block = cost + i * padded;
        double *out = kernel + i * padded;
        vec top[BLOCK];
        EACH_LINE(r) top[r] = splat(-1e300);
        EACH_VECTOR(j, padded) EACH_LINE(r)
            top[r] = vmax(top[r], AT(v + j) - AT(block + r * padded + j) * inverse_eta);
        fold(top, 1);
        EACH_PART(p) PART(tops + i, p) = top[p];
        for (int first = 0; first < BLOCK; first += CHAINS) {
            EACH_VECTOR(j, padded) {
                const int count = CHAINS;
                vec values[CHAINS];
                EACH(c) values[c] = (AT(v + j) - AT(block + (first + c) * padded + j) * inverse_eta)
                                    - tops[i + first + c];
                exp_each(values, count, -FLUSH);
                EACH(c) AT(out + (first + c) * padded + j) = values[c];
            }
        }
    }
}

INLINE void sweep_rows(const int is_unbalanced, const double *kernel, ptrdiff_t height,
                       ptrdiff_t padded, const double *scalings, const double *masses, double rate,
                       double *rows, double *columns) {
    double factors[BLOCK] = {0};
    const double *earlier = kernel;
    EACH_VECTOR(j, padded) AT(columns + j) = splat(0.0);
    /* Each group is added while the next is fetched. */
    for (ptrdiff_t i = 0; i <= height; i += BLOCK) {
        const double *block = i < height ? kernel + i * padded : earlier;
        vec sums[BLOCK], factor[BLOCK];
        EACH_LINE(r) sums[r] = splat(0.0), factor[r] = splat(factors[r]);
        EACH_VECTOR(j, padded) {
            vec total = AT(columns + j);
            EACH_LINE(r) total += factor[r] * AT(earlier + r * padded + j);
            EACH_LINE(r) sums[r] += AT(block + r * padded + j) * AT(scalings + j);
            AT(columns + j) = total;
        }
        if (i == height) break;
        fold(sums, 0);
        EACH_PART(p) {
            PART(rows + i, p) = vmax(sums[p], splat(1e-300));
            PART(factors, p) = PART(masses + i, p) / PART(rows + i, p);
            if (is_unbalanced) PART(factors, p) *= vexp(rate * vlog(PART(rows + i, p)), -700.0);
        }
        earlier = block;
    }
    EACH_VECTOR(j, padded) AT(columns + j) *= AT(scalings + j);
}

/* The row sums of kernel * scalings, and its column sums once the rows have these masses. */
static void scaled_sweep(const double *kernel, ptrdiff_t height, ptrdiff_t padded,
                         const double *scalings, const double *masses, double *rows,
                         double *columns) {
    sweep_rows(0, kernel, height, padded, scalings, masses, 0.0, rows, columns);
}

/* The unbalanced sweep: each row's mass is multiplied by its sum to the power `rate`. */
static void tilted_sweep(const double *kernel, ptrdiff_t height, ptrdiff_t padded,
                         const double *scalings, const double *masses, double rate, double *rows,
                         double *columns) {
    sweep_rows(1, kernel, height, padded, scalings, masses, rate, rows, columns);
}

/* <cost, kernel * scalings> with each row scaled from its sum to its mass. `sizes` gets the largest
 * finite |cost| and the number of finite ones. */
static double scaled_cost(const double *cost, const double *kernel, ptrdiff_t height,
                          ptrdiff_t padded, const double *scalings, const double *masses,
                          const double *rows, double *sizes) {
    vec total = splat(0.0), largest = splat(0.0), count = splat(0.0);
    for (ptrdiff_t i = 0; i < height; i += BLOCK, cost += BLOCK * padded, kernel += BLOCK * padded) {
        vec sums[BLOCK];
        EACH_LINE(r) sums[r] = splat(0.0);
        EACH_VECTOR(j, padded) {
            vec top = splat(0.0), finite = splat(0.0);
            EACH_LINE(r) {
                const vec given = AT(cost + r * padded + j);
                const vec allowed = keep(above(splat(INFINITY), given), given);
                sums[r] += AT(kernel + r * padded + j) * AT(scalings + j) * allowed;
                top = vmax(top, vabs(allowed)), finite += keep(above(splat(INFINITY), given), splat(1.0));
            }
            largest = vmax(largest, top), count += finite;
        }
        fold(sums, 0);
        EACH_PART(p) total += sums[p] * (PART(masses + i, p) / PART(rows + i, p));
    }
    sizes[0] = lane_max(largest), sizes[1] = lane_sum(count);
    return lane_sum(total);
}

/* Writes exp(v - absorbed), which is of use only if the returned max |v - absorbed| is small. */
static double drifted(const double *v, const double *absorbed, ptrdiff_t padded, double *scalings) {
    vec drift = splat(0.0);
    EACH_VECTOR(j, padded) {
        const vec change = AT(v + j) - AT(absorbed + j);
        drift = vmax(drift, vabs(change));
        AT(scalings + j) = vexp(change, -FLUSH);
    }
    return lane_max(drift);
}

/* <masses, tops + ln rows>. Those log-sums are left in `logs`. */
static double mean_log(const double *masses, const double *tops, const double *rows,
                       ptrdiff_t height, double *logs) {
    vec total = splat(0.0);
    EACH_VECTOR(i, height) {
        const vec mass = AT(masses + i), log_sum = AT(tops + i) + vlog(AT(rows + i));
        AT(logs + i) = keep(above(mass, splat(0.0)), log_sum);
        total += mass * AT(logs + i);
    }
    return lane_sum(total);
}

/* The Sinkhorn step ln(b / q). `found` gets |b - q|, <b, step> and <b, v>. */
static void compare_columns(const double *b, const double *q, const double *v, ptrdiff_t padded,
                            double *step, double *found) {
    vec residual = splat(0.0), gain = splat(0.0), linear = splat(0.0);
    EACH_VECTOR(j, padded) {
        const vec mass = AT(b + j);
        AT(step + j) = vlog((mass + FAINT) / (AT(q + j) + FAINT));
        residual += vabs(mass - AT(q + j));
        gain += mass * AT(step + j);
        linear += mass * AT(v + j);
    }
    found[0] = lane_sum(residual), found[1] = lane_sum(gain), found[2] = lane_sum(linear);
}

/* The products of BLOCK rows with x. */
static void block_dots(const double *rows, ptrdiff_t padded, const double *x, double *dots) {
    vec sums[BLOCK];
    EACH_LINE(r) sums[r] = splat(0.0);
    EACH_VECTOR(j, padded) EACH_LINE(r) sums[r] += AT(rows + r * padded + j) * AT(x + j);
    fold(sums, 0);
    EACH_PART(p) PART(dots, p) = sums[p];
}

/* out += the listed rows times their factors, between two columns. Returns the entries read. */
INLINE ptrdiff_t add_listed(const double *rows, ptrdiff_t padded, int *listed, double *factors,
                            ptrdiff_t used, ptrdiff_t start, ptrdiff_t stop, double *out) {
    const int count = FULL_ROWS;
    for (ptrdiff_t e = used; e % FULL_ROWS; e++) listed[e] = listed[0], factors[e] = 0.0;
    for (ptrdiff_t e = 0; e < used; e += FULL_ROWS) {
        const double *row[FULL_ROWS];
        vec factor[FULL_ROWS];
        EACH(r) row[r] = rows + listed[e + r] * padded, factor[r] = splat(factors[e + r]);
        for (ptrdiff_t j = start; j < stop; j += WIDTH) {
            vec sum = AT(out + j);
            EACH(r) sum += factor[r] * AT(row[r] + j);
            AT(out + j) = sum;
        }
    }
    return used * (stop - start);
}

/* Newton's system is a grounded Laplacian of the columns, whose links are the mass that they share
 * in some row. Each row of its factor is a sum of rows, and no step subtracts, so the faintest link
 * keeps its digits. Returns the entries read. */
static ptrdiff_t factor_links(const Links *s) {
    const ptrdiff_t padded = s->padded;
    ptrdiff_t work = 0;
    for (ptrdiff_t j = 0; j < s->k; j++) {
        const ptrdiff_t start = j - j % BLOCK;
        const double least = s->threshold * s->columns[j] / s->scalings[j];
        double *row = s->links + j * padded;
        ptrdiff_t used = 0;
        for (ptrdiff_t i = 0; i < s->n; i++) {
            const double mass = s->kernel[i * padded + j] * s->shares[i];
            s->listed[used] = (int)i, s->factors[used] = mass * s->inverse_rows[i];
            used += mass > least;
        }
        for (ptrdiff_t l = start; l < padded; l += WIDTH) AT(row + l) = splat(0.0);
        work += add_listed(s->kernel, padded, s->listed, s->factors, used, start, padded, row);
        for (ptrdiff_t l = start; l < padded; l += WIDTH) {
            const vec link = AT(row + l) * AT(s->scalings + l) * s->scalings[j];
            AT(row + l) = keep(above(link, splat(FAINT)), link);
        }
        double ground = s->ground[j];
        used = 0;
        for (ptrdiff_t p = 0; p < j; p++) {
            const double link = s->links[p * padded + j], share = link * s->inverse_pivots[p];
            s->listed[used] = (int)p, s->factors[used] = share;
            used += link > 1e-3 * s->threshold * s->columns[j];
            ground += share * s->ground[p];
        }
        work += add_listed(s->links, padded, s->listed, s->factors, used, start, padded, row);
        for (ptrdiff_t l = start; l <= j; l++) row[l] = 0.0;
        vec total = splat(0.0);
        for (ptrdiff_t l = start; l < padded; l += WIDTH) total += AT(row + l);
        s->ground[j] = ground, s->inverse_pivots[j] = 1.0 / (ground + lane_sum(total));
    }
    return work;
}

/* Solves the factored system in place, for a padded x. */
static void solve_links(const Links *s, double *x) {
    for (ptrdiff_t j = 0; j < s->k; j++) {
        const double *row = s->links + j * s->padded, share = x[j] * s->inverse_pivots[j];
        for (ptrdiff_t l = j - j % BLOCK; l < s->padded; l += WIDTH) AT(x + l) += share * AT(row + l);
    }
    for (ptrdiff_t j = s->k - 1; j >= 0; j--) {
        const double *row = s->links + j * s->padded;
        vec total = splat(0.0);
        for (ptrdiff_t l = j - j % BLOCK; l < s->padded; l += WIDTH) total += AT(row + l) * AT(x + l);
        x[j] = (x[j] + lane_sum(total)) * s->inverse_pivots[j];
    }
}

/* For BLOCK rows, the least of cost + prices. */
static void block_minima(const double *cost, ptrdiff_t padded, const double *prices, double *minima) {
    vec tops[BLOCK];
    EACH_LINE(r) tops[r] = splat(-INFINITY);
    EACH_VECTOR(j, padded) {
        const vec rebate = -AT(prices + j);
        EACH_LINE(r) tops[r] = vmax(tops[r], rebate - AT(cost + r * padded + j));
    }
    fold(tops, 1);
    EACH_PART(p) PART(minima, p) = -tops[p];
}

/* The first column at which a row's cost + prices is least. */
static ptrdiff_t cheapest_column(const double *cost, ptrdiff_t padded, const double *prices) {
    vec best = splat(-INFINITY), places = splat(0.0), here;
    UNROLL for (int lane = 0; lane < WIDTH; lane++) here[lane] = -lane;
    EACH_VECTOR(j, padded) {
        const vec value = -AT(prices + j) - AT(cost + j);
        places = choose(above(value, best), here, places);
        best = vmax(best, value), here -= WIDTH;
    }
    return (ptrdiff_t)-lane_max(choose(above(splat(lane_max(best)), best), splat(-INFINITY), places));
}

/* Each row's least cost, each column's above those, and the largest finite cost. */
static double level_costs(const double *cost, ptrdiff_t n, ptrdiff_t padded, double *rows,
                          double *columns) {
    vec largest = splat(-INFINITY);
    EACH_VECTOR(j, padded) AT(columns + j) = splat(0.0);
    for (ptrdiff_t i = 0; i < n; i += BLOCK) block_minima(cost + i * padded, padded, columns, rows + i);
    EACH_VECTOR(j, padded) AT(columns + j) = splat(INFINITY);
    for (ptrdiff_t i = 0; i < n; i++, cost += padded) {
        EACH_VECTOR(j, padded) {
            const vec entry = AT(cost + j);
            AT(columns + j) = -vmax(-AT(columns + j), rows[i] - entry);
            largest = vmax(largest, choose(above(splat(INFINITY), entry), entry, splat(-INFINITY)));
        }
    }
    return lane_max(largest);
}
