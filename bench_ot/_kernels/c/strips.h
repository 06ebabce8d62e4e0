/* Convolves along one axis of a grid, on a strip: BLOCK lines side by side, size x BLOCK.
 *
 * With the squared cost, a call fills only a range of tiles of its result, so that the work on a
 * long axis can be interrupted. */

#define NEGLIGIBLE 42.0
#define NOTHING (-1e300) /* stands for -inf wherever a difference would give NaN */

static void strip_linear(const GridAxis *axis, const double *x, double *out, ptrdiff_t start,
                         ptrdiff_t stop) {
    const ptrdiff_t size = axis->size;
    if (axis->metric == SQEUCLIDEAN) {
        for (ptrdiff_t i = start; i < stop; i += BLOCK) {
            const ptrdiff_t end = stop - i < BLOCK ? stop : i + BLOCK;
            const ptrdiff_t from = i > axis->reach ? i - axis->reach : 0;
            const ptrdiff_t to = end + axis->reach < size ? end + axis->reach : size;
            product(axis->kernel + from - i, -1, 1, end - i, to - from, x + from * BLOCK,
                    out + i * BLOCK, 0);
        }
        return;
    }
    const double decay = exp(-axis->rate);
    vec carried[PARTS];
    EACH_PART(p) carried[p] = splat(0.0);
    for (ptrdiff_t i = 0; i < size * BLOCK; i += BLOCK)
        EACH_PART(p) PART(out + i, p) = carried[p] = carried[p] * decay + PART(x + i, p);
    EACH_PART(p) carried[p] = splat(0.0);
    for (ptrdiff_t i = (size - 1) * BLOCK; i >= 0; i -= BLOCK) {
        EACH_PART(p) {
            PART(out + i, p) += carried[p];
            carried[p] = (carried[p] + PART(x + i, p)) * decay;
        }
    }
}

/* A sum is kept as e^scale * sum, which makes adding a term cost one exp and no log. */
INLINE void add_scaled(vec *scale, vec *sum, vec term_scale, vec term, vec smaller_over_larger) {
    const bits larger = above(term_scale, *scale);
    *sum = choose(larger, term, *sum) + smaller_over_larger * choose(larger, *sum, term);
    *scale = vmax(*scale, term_scale);
}

INLINE void add_term(vec *scale, vec *sum, vec term_scale, vec term) {
    add_scaled(scale, sum, term_scale, term, vexp(-vabs(term_scale - *scale), -FLUSH));
}

INLINE vec finish(vec scale, vec log_sum) {
    return choose(above(scale, splat(NOTHING / 10)), scale + log_sum, splat(-INFINITY));
}

/* A forward and a backward recursion. Adding rate * i to the exponents makes each a running sum. */
static void cityblock_lse(const GridAxis *axis, const double *x, double *out, double *scratch) {
    const ptrdiff_t size = axis->size;
    vec scale[PARTS], sum[PARTS];
    EACH_PART(p) scale[p] = splat(NOTHING), sum[p] = splat(1.0);
    for (ptrdiff_t i = 0; i < size; i++) {
        const double ramp = axis->rate * (double)i;
        EACH_PART(p) {
            vec term = vmax(PART(x + i * BLOCK, p), splat(NOTHING));
            add_term(&scale[p], &sum[p], term + ramp, splat(1.0));
            PART(out + i * BLOCK, p) = scale[p] - ramp;
            PART(scratch + i * BLOCK, p) = sum[p];
        }
    }
    EACH_PART(p) scale[p] = splat(NOTHING), sum[p] = splat(1.0);
    for (ptrdiff_t i = size - 1; i >= 0; i--) {
        const double ramp = axis->rate * (double)i;
        EACH_PART(p) {
            vec both_scale = PART(out + i * BLOCK, p), both = PART(scratch + i * BLOCK, p);
            add_term(&both_scale, &both, scale[p] + ramp, sum[p]);
            PART(out + i * BLOCK, p) = finish(both_scale, vlog(both));
            vec term = vmax(PART(x + i * BLOCK, p), splat(NOTHING));
            add_term(&scale[p], &sum[p], term - ramp, splat(1.0));
        }
    }
}

/* For tiles D apart and offsets s, t in them, -(D + s - t)^2 = -(D^2 + 2Ds) + 2Dt - (s - t)^2:
 * a term in s, a linear term in t, and one small kernel that serves every pair of tiles. */
typedef struct {
    const double *x, *top; /* the source tile, and its top with the linear term */
    ptrdiff_t sources, targets;
    double slope, base; /* 2 D rate and D^2 rate */
} TilePair;

INLINE TilePair tile_pair(const GridAxis *axis, const double *x, const double *tops,
                          ptrdiff_t first_target, ptrdiff_t source_tile) {
    const ptrdiff_t tile = axis->tile, first = source_tile * tile;
    const double apart = (double)(first_target - first);
    return (TilePair){x + first * BLOCK,
                      tops + source_tile * BLOCK,
                      axis->size - first < tile ? axis->size - first : tile,
                      axis->size - first_target < tile ? axis->size - first_target : tile,
                      2.0 * apart * axis->rate,
                      apart * apart * axis->rate};
}

INLINE int tile_matters(const TilePair *pair, const double *scale) {
    vec lowest[PARTS], ramp = splat(0.0);
    EACH_PART(p) lowest[p] = splat(-INFINITY);
    for (ptrdiff_t s = 0; s < pair->targets; s++, ramp -= pair->slope)
        EACH_PART(p) lowest[p] = vmax(lowest[p], ramp - PART(scale + s * BLOCK, p));
    int matters = 0;
    EACH_PART(p) {
        vec top = PART(pair->top, p);
        matters |= any(above(top - pair->base + lowest[p], splat(-NEGLIGIBLE)) &
                       above(top, splat(NOTHING / 10)));
    }
    return matters;
}

/* These three take `count` vectors of a tile, starting at the row `first`. */
#define IN_RUNS(rows, run, ...)                                                     \
    {                                                                               \
        ptrdiff_t first = 0;                                                        \
        for (; first + CHAINS / PARTS <= (rows); first += CHAINS / PARTS)           \
            run(CHAINS, first, __VA_ARGS__);                                        \
        for (; first < (rows); first++) run(PARTS, first, __VA_ARGS__);             \
    }

INLINE void exp_terms_run(const int count, ptrdiff_t first, const TilePair *pair, double *terms) {
    vec values[CHAINS];
    EACH(c) values[c] = PART(pair->x + first * BLOCK, c) +
                        pair->slope * (double)(first + c / PARTS) - PART(pair->top, c % PARTS);
    exp_each(values, count, GRID_FLOOR);
    EACH(c) PART(terms + first * BLOCK, c) = values[c] * LIFT;
}

INLINE void merge_run(const int count, ptrdiff_t first, const TilePair *pair, const int is_first,
                      const double *products, double *scales, double *sums) {
    vec term[CHAINS], term_scale[CHAINS], ratio[CHAINS];
    products += first * BLOCK, scales += first * BLOCK, sums += first * BLOCK;
    EACH(c) {
        const double bound = pair->base + pair->slope * (double)(first + c / PARTS);
        vec exponent;
        term[c] = mantissa(PART(products, c) * (1.0 / LIFT), &exponent);
        term_scale[c] = (PART(pair->top, c % PARTS) - bound) + exponent * LN2;
    }
    if (is_first) {
        EACH(c) PART(scales, c) = term_scale[c], PART(sums, c) = term[c];
        return;
    }
    EACH(c) ratio[c] = -vabs(term_scale[c] - PART(scales, c));
    exp_each(ratio, count, -FLUSH);
    EACH(c) add_scaled(&PART(scales, c), &PART(sums, c), term_scale[c], term[c], ratio[c]);
}

INLINE void finish_run(const int count, ptrdiff_t first, double *scales, const double *sums) {
    vec logs[CHAINS];
    EACH(c) logs[c] = PART(sums + first * BLOCK, c);
    log_each(logs, count);
    EACH(c) PART(scales + first * BLOCK, c) = finish(PART(scales + first * BLOCK, c), logs[c]);
}

INLINE void add_tile(const GridAxis *axis, const TilePair pair, const int is_first, double *scales,
                     double *sums, double *scratch) {
    double *terms = scratch, *products = scratch + axis->tile * BLOCK;
    IN_RUNS(pair.sources, exp_terms_run, &pair, terms)
    product(axis->kernel, -1, 1, pair.targets, pair.sources, terms, products, 0);
    IN_RUNS(pair.targets, merge_run, &pair, is_first, products, scales, sums)
}

/* Fills `tops` for every source tile, and returns the tile likely to contribute the most. */
INLINE ptrdiff_t bound_tiles(const GridAxis *axis, const double *x, ptrdiff_t first_target,
                             ptrdiff_t tiles, double *tops) {
    ptrdiff_t best = 0;
    double best_guess = -INFINITY;
    for (ptrdiff_t source = 0; source < tiles; source++) {
        const TilePair pair = tile_pair(axis, x, tops, first_target, source);
        vec top[PARTS], steps = splat(0.0);
        EACH_PART(p) top[p] = splat(NOTHING);
        for (ptrdiff_t t = 0; t < pair.sources; t++, steps += 1.0)
            EACH_PART(p) top[p] = vmax(top[p], PART(pair.x + t * BLOCK, p) + steps * pair.slope);
        EACH_PART(p) PART(tops + source * BLOCK, p) = top[p];
        const double guess = lane_max(block_max(pair.top)) - pair.base -
                             0.5 * pair.slope * (double)(pair.targets - 1);
        if (guess > best_guess) best_guess = guess, best = source;
    }
    return best;
}

/* out_i = ln sum_j exp(x_j - cost(i, j) / eta). Scratch: 4 size x BLOCK. */
static void strip_lse(const GridAxis *axis, const double *x, double *out, double *scratch,
                      ptrdiff_t first_target, ptrdiff_t stop) {
    if (axis->metric == CITYBLOCK) {
        cityblock_lse(axis, x, out, scratch);
        return;
    }
    const ptrdiff_t tile = axis->tile, tiles = (axis->size + tile - 1) / tile;
    double *tops = scratch, *sum = tops + tiles * BLOCK, *work = sum + tile * BLOCK;
    for (ptrdiff_t target = first_target; target < stop; target += tile) {
        double *scale = out + target * BLOCK;
        const ptrdiff_t best = bound_tiles(axis, x, target, tiles, tops);
        const TilePair start = tile_pair(axis, x, tops, target, best);
        add_tile(axis, start, 1, scale, sum, work);
        /* Outwards from the best tile, so that the sums grow early and most tiles are skipped. */
        for (ptrdiff_t turn = 1; turn < 2 * tiles; turn++) {
            const ptrdiff_t source = turn % 2 ? best + (turn + 1) / 2 : best - turn / 2;
            if (source < 0 || source >= tiles) continue;
            const TilePair pair = tile_pair(axis, x, tops, target, source);
            if (tile_matters(&pair, scale)) add_tile(axis, pair, 0, scale, sum, work);
        }
        IN_RUNS(start.targets, finish_run, scale, sum)
    }
}

static void strip_to_lines(const double *strip, ptrdiff_t size, ptrdiff_t lines, double *out) {
    for (ptrdiff_t line = 0; line < lines; line++, strip++, out += size) {
        ptrdiff_t i = 0;
        for (; i + WIDTH <= size; i += WIDTH) {
            vec gathered = splat(0.0);
            UNROLL for (int lane = 0; lane < WIDTH; lane++)
                gathered[lane] = strip[(i + lane) * BLOCK];
            AT(out + i) = gathered;
        }
        for (; i < size; i++) out[i] = strip[i * BLOCK];
    }
}
