/* The inner steps of the stochastic and greedy methods. */

/* Brings the drawn block up to date, and leaves lambda - cost / eta in `exponents`. */
INLINE double advance_block(const EpochStep *step, const int constrained, double *exponents) {
    const EpochStep s = *step;
    const EpochBlock block = s.block;
    vec top = splat(-INFINITY);
    for (ptrdiff_t j = 0; j < s.padded; j += WIDTH) {
        const vec gradient = AT(block.gradient + j), z = AT(block.z + j);
        const vec y = s.keep_y * AT(block.y + j) + s.from_z * z +
                      s.from_snapshot * AT(block.snapshot + j) - s.from_gradient * gradient;
        AT(block.y + j) = y;
        AT(block.z + j) = z - s.z_drift * gradient;
        vec lambda = y + s.y_step * gradient;
        if (constrained) {
            const vec offset = s.tau1 * AT(s.offset_z + j) + s.momentum * AT(s.offset_y + j);
            AT(s.offset_y + j) = offset;
            lambda += s.weight * offset;
        }
        const vec exponent = lambda - AT(block.cost + j) * s.inverse_eta;
        AT(exponents + j) = exponent;
        top = vmax(top, exponent);
    }
    return lane_max(top);
}

INLINE void prefetch_block(const EpochBlock *block, ptrdiff_t j) {
    __builtin_prefetch(block->y + j, 0, 2);
    __builtin_prefetch(block->z + j, 0, 2);
    __builtin_prefetch(block->snapshot + j, 0, 2);
    __builtin_prefetch(block->gradient + j, 0, 2);
    __builtin_prefetch(block->cost + j, 0, 2);
}

INLINE void correct_block(const EpochStep *step, const int constrained, double top) {
    const EpochStep s = *step;
    const EpochBlock block = s.block;
    double *now = s.scratch, *then = s.scratch + s.padded;
    ptrdiff_t blocks = 0;
    for (ptrdiff_t j = 0; j < s.padded; j += BLOCK) {
        EACH_PART(p) PART(then + j, p) =
            PART(block.snapshot + j, p) - PART(block.cost + j, p) * s.inverse_eta - s.snapshot_lse;
        s.columns[blocks] = (int)j;
        blocks += any(above(vmax(block_max(now + j) - top, block_max(then + j)),
                            splat(-STEP_DEPTH)));
    }
    /* The exps leave the memory bus idle, so the next step's block is fetched meanwhile: that
     * keeps a step's cost flat when many inputs no longer fit in the cache. */
    vec sum = splat(0.0);
    for (ptrdiff_t b = 0; b < blocks; b++) {
        const ptrdiff_t j = s.columns[b];
        prefetch_block(&s.upcoming, b * BLOCK);
        __builtin_prefetch(block.lagged + j, 0, 2);
        vec both[2 * PARTS];
        EACH_PART(p) both[p] = PART(now + j, p) - top, both[PARTS + p] = PART(then + j, p);
        UNROLL for (int c = 0; c < 2 * PARTS; c += CHAINS)
            exp_each(both + c, 2 * PARTS < CHAINS ? 2 * PARTS : CHAINS, -STEP_DEPTH);
        EACH_PART(p) sum += PART(now + j, p) = both[p], PART(then + j, p) = both[PARTS + p];
    }
    const double normaliser = 1.0 / lane_sum(sum);
    for (ptrdiff_t b = 0; b < blocks; b++) {
        EACH_PART(p) {
            const ptrdiff_t j = s.columns[b] + p * WIDTH;
            const vec change = (AT(now + j) * normaliser - AT(then + j)) * AT(s.column_steps + j);
            AT(block.y + j) -= s.y_step * change;
            AT(block.z + j) -= s.z_step * change;
            AT(block.lagged + j) += s.remaining * change;
            if (constrained) {
                AT(s.offset_y + j) += (s.y_step * s.offset_share) * change;
                AT(s.offset_z + j) += (s.z_step * s.offset_share) * change;
            }
        }
    }
}

static void epoch_step(const EpochStep *step) {
    if (step->offset_y) correct_block(step, 1, advance_block(step, 1, step->scratch));
    else correct_block(step, 0, advance_block(step, 0, step->scratch));
}

/* The steepest step in the max norm: out = x - step |gradient|_1 sign(gradient). */
static void sign_step(const double *x, const double *gradient, double step, double *out,
                      ptrdiff_t padded) {
    const vec zero = splat(0.0);
    vec norm = zero;
    for (ptrdiff_t j = 0; j < padded; j += WIDTH) norm += vabs(AT(gradient + j));
    const vec length = splat(step * lane_sum(norm));
    for (ptrdiff_t j = 0; j < padded; j += WIDTH) {
        const vec g = AT(gradient + j);
        AT(out + j) = AT(x + j) - keep(above(g, zero), length) + keep(above(zero, g), length);
    }
}

/* Adds factor * row to the sums, and rescores them by (sum - t + t ln(t / sum))^power.
 * Near sum = t that formula cancels to nothing, so a series takes over there. */
static void rescore(const SparseRow *row, double factor, double power, const double *wanted,
                    double *sums, double *scores) {
    const double *values = row->values;
    const int *columns = row->columns;
    const ptrdiff_t blocks = row->blocks;
    for (ptrdiff_t b = 0; b < blocks; b++) {
        EACH_PART(p) {
            const ptrdiff_t j = columns[b] + p * WIDTH;
            const vec t = AT(wanted + j);
            const vec sum = vmax(AT(sums + j) + factor * PART(values + b * BLOCK, p), splat(1e-290));
            const vec excess = sum - t, s = excess / (sum + t), z = s * s;
            vec score = s * (excess - (t + t) * z * atanh_tail(z));
            const bits far = above(z, splat(ATANH_REACH));
            if (any(far))
                score = choose(far, excess + t * vlog(vmax(t / sum, splat(1e-300))), score);
            if (power != 1.0) score = vexp(power * vlog(vmax(score, splat(1e-300))), -700.0);
            AT(sums + j) = sum;
            AT(scores + j) = keep(above(t, splat(0.0)), score);
        }
    }
}

#define SCORE_RUN (8 * BLOCK)

static ptrdiff_t best_score(const double *scores, ptrdiff_t padded) {
    ptrdiff_t best = 0;
    double top = 0.0;
    for (ptrdiff_t first = 0; first < padded; first += SCORE_RUN) {
        const ptrdiff_t end = first + SCORE_RUN < padded ? first + SCORE_RUN : padded;
        vec tops = block_max(scores + first);
        for (ptrdiff_t j = first + BLOCK; j < end; j += BLOCK)
            tops = vmax(tops, block_max(scores + j));
        if (any(above(tops, splat(top)))) top = lane_max(tops), best = first;
    }
    if (!(top > 0.0)) return -1;
    while (scores[best] != top) best++;
    return best;
}

/* Draws an index in proportion to its score. Like best_score, it gives -1 if all scores are 0. */
static ptrdiff_t draw_score(const double *scores, ptrdiff_t padded, double uniform,
                            double *run_sums) {
    ptrdiff_t runs = 0;
    double total = 0.0;
    for (ptrdiff_t first = 0; first < padded; first += SCORE_RUN) {
        const ptrdiff_t end = first + SCORE_RUN < padded ? first + SCORE_RUN : padded;
        vec sum = splat(0.0);
        for (ptrdiff_t j = first; j < end; j += BLOCK) EACH_PART(p) sum += PART(scores + j, p);
        total += run_sums[runs++] = lane_sum(sum);
    }
    double left = uniform * total;
    ptrdiff_t run = 0;
    while (run + 1 < runs && left >= run_sums[run]) left -= run_sums[run++];
    for (ptrdiff_t j = run * SCORE_RUN; j < padded; j++)
        if ((left -= scores[j]) < 0.0) return j;
    return best_score(scores, padded); /* rounding carried the draw past the end */
}
