/* One axis of a grid's kernel, applied to BLOCK lines at once: a strip, size x BLOCK. */

#define NEGLIGIBLE 42.0
#define NOTHING (-1e300) /* stands for -inf wherever a difference would give NaN */

static void strip_linear(const GridAxis *axis, const double *x, double *out) {
    const ptrdiff_t size = axis->size;
    if (axis->metric == SQEUCLIDEAN) {
        product(axis->kernel, -1, 1, size, size, x, out, 0);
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
INLINE void add_term(vec *scale, vec *sum, vec term_scale, vec term) {
    bits larger = above(term_scale, *scale);
    vec ratio = vexp(-vabs(term_scale - *scale), -FLUSH);
    *sum = choose(larger, term, *sum) + ratio * choose(larger, *sum, term);
    *scale = vmax(*scale, term_scale);
}

INLINE vec finish(vec scale, vec sum) {
    return choose(above(scale, splat(NOTHING / 10)), scale + vlog(sum), splat(-INFINITY));
}

/* A forward and a backward recursion. Tilting by rate * i makes each a running sum. */
static void cityblock_lse(const GridAxis *axis, const double *x, double *out, double *scratch) {
    const ptrdiff_t size = axis->size;
    vec scale[PARTS], sum[PARTS];
    EACH_PART(p) scale[p] = splat(NOTHING), sum[p] = splat(1.0);
    for (ptrdiff_t i = 0; i < size; i++) {
        const double tilt = axis->rate * (double)i;
        EACH_PART(p) {
            vec term = vmax(PART(x + i * BLOCK, p), splat(NOTHING));
            add_term(&scale[p], &sum[p], term + tilt, splat(1.0));
            PART(out + i * BLOCK, p) = scale[p] - tilt;
            PART(scratch + i * BLOCK, p) = sum[p];
        }
    }
    EACH_PART(p) scale[p] = splat(NOTHING), sum[p] = splat(1.0);
    for (ptrdiff_t i = size - 1; i >= 0; i--) {
        const double tilt = axis->rate * (double)i;
        EACH_PART(p) {
            vec both_scale = PART(out + i * BLOCK, p), both = PART(scratch + i * BLOCK, p);
            add_term(&both_scale, &both, scale[p] + tilt, sum[p]);
            PART(out + i * BLOCK, p) = finish(both_scale, both);
            vec term = vmax(PART(x + i * BLOCK, p), splat(NOTHING));
            add_term(&scale[p], &sum[p], term - tilt, splat(1.0));
        }
    }
}

/* For tiles D apart and offsets s, t in them, -(D + s - t)^2 = -(D^2 + 2Ds) + 2Dt - (s - t)^2:
 * a term in s, a tilt in t, and one small kernel that serves every pair of tiles. */
typedef struct {
    const double *x, *top; /* the source tile, and the peak of its tilted values */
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
    vec lowest[PARTS], tilt = splat(0.0);
    EACH_PART(p) lowest[p] = splat(-INFINITY);
    for (ptrdiff_t s = 0; s < pair->targets; s++, tilt -= pair->slope)
        EACH_PART(p) lowest[p] = vmax(lowest[p], tilt - PART(scale + s * BLOCK, p));
    int matters = 0;
    EACH_PART(p) {
        vec top = PART(pair->top, p);
        matters |= any(above(top - pair->base + lowest[p], splat(-NEGLIGIBLE)) &
                       above(top, splat(NOTHING / 10)));
    }
    return matters;
}

INLINE void add_tile(const GridAxis *axis, const TilePair *pair, const int is_first,
                     double *scale, double *sum, double *scratch) {
    double *terms = scratch, *sums = scratch + axis->tile * BLOCK;
    vec top[PARTS];
    EACH_PART(p) top[p] = PART(pair->top, p);
    for (ptrdiff_t t = 0; t < pair->sources; t++) {
        const double tilt = pair->slope * (double)t;
        EACH_PART(p) PART(terms + t * BLOCK, p) =
            vexp(PART(pair->x + t * BLOCK, p) + tilt - top[p], GRID_FLOOR) * LIFT;
    }
    product(axis->kernel, -1, 1, pair->targets, pair->sources, terms, sums, 0);
    for (ptrdiff_t s = 0; s < pair->targets; s++) {
        const double bound = pair->base + pair->slope * (double)s;
        EACH_PART(p) {
            vec exponent, term = mantissa(PART(sums + s * BLOCK, p) * (1.0 / LIFT), &exponent);
            vec term_scale = (top[p] - bound) + exponent * LN2;
            if (is_first) {
                PART(scale + s * BLOCK, p) = term_scale;
                PART(sum + s * BLOCK, p) = term;
            } else {
                vec new_scale = PART(scale + s * BLOCK, p), new_sum = PART(sum + s * BLOCK, p);
                add_term(&new_scale, &new_sum, term_scale, term);
                PART(scale + s * BLOCK, p) = new_scale;
                PART(sum + s * BLOCK, p) = new_sum;
            }
        }
    }
}

/* Fills `tops` for every source tile, and returns the tile that promises the most. */
INLINE ptrdiff_t survey_tiles(const GridAxis *axis, const double *x, ptrdiff_t first_target,
                              ptrdiff_t tiles, double *tops) {
    ptrdiff_t best = 0;
    double best_promise = -INFINITY;
    for (ptrdiff_t source = 0; source < tiles; source++) {
        const TilePair pair = tile_pair(axis, x, tops, first_target, source);
        vec top[PARTS], steps = splat(0.0);
        EACH_PART(p) top[p] = splat(NOTHING);
        for (ptrdiff_t t = 0; t < pair.sources; t++, steps += 1.0)
            EACH_PART(p) top[p] = vmax(top[p], PART(pair.x + t * BLOCK, p) + steps * pair.slope);
        EACH_PART(p) PART(tops + source * BLOCK, p) = top[p];
        const double promise = lane_max(block_max(pair.top)) - pair.base -
                               0.5 * pair.slope * (double)(pair.targets - 1);
        if (promise > best_promise) best_promise = promise, best = source;
    }
    return best;
}

/* out_i = ln sum_j exp(x_j - cost(i, j) / eta). Scratch: 4 size x BLOCK. */
static void strip_lse(const GridAxis *axis, const double *x, double *out, double *scratch) {
    if (axis->metric == CITYBLOCK) {
        cityblock_lse(axis, x, out, scratch);
        return;
    }
    const ptrdiff_t tile = axis->tile, tiles = (axis->size + tile - 1) / tile;
    double *tops = scratch, *sum = tops + tiles * BLOCK, *work = sum + tile * BLOCK;
    for (ptrdiff_t first = 0; first < axis->size; first += tile) {
        double *scale = out + first * BLOCK;
        const ptrdiff_t best = survey_tiles(axis, x, first, tiles, tops);
        const TilePair start = tile_pair(axis, x, tops, first, best);
        add_tile(axis, &start, 1, scale, sum, work);
        /* Outwards from the best tile, so that the sums grow early and most tiles are skipped. */
        for (ptrdiff_t turn = 1; turn < 2 * tiles; turn++) {
            const ptrdiff_t source = turn % 2 ? best + (turn + 1) / 2 : best - turn / 2;
            if (source < 0 || source >= tiles) continue;
            const TilePair pair = tile_pair(axis, x, tops, first, source);
            if (tile_matters(&pair, scale)) add_tile(axis, &pair, 0, scale, sum, work);
        }
        for (ptrdiff_t j = 0; j < start.targets * BLOCK; j += WIDTH)
            AT(scale + j) = finish(AT(scale + j), AT(sum + j));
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
