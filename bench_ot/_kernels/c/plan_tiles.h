/* A plan's large entries in float32, as tiles of BLOCK x BLOCK, for Newton's system. */

#define TILE_FLOATS (BLOCK * BLOCK)
#define EACH_FLOAT_PART(p) UNROLL for (int p = 0; p < FLOAT_PARTS; p++)

INLINE void tile_row_in(const int is_single, PlanTiles *tiles, ptrdiff_t i, const SparseRow *row,
                        const double *scalings, double share, double mass) {
    const vec threshold = splat(tiles->threshold);
    const int first_tile = tiles->starts[i / BLOCK], *columns = row->columns;
    const ptrdiff_t blocks = row->blocks;
    const double *values = row->values;
    int *large = tiles->large, count = 0;
    share *= is_single ? UNLIFT : 1.0;
#define ENTRY(b, p)                                                                              \
    ((is_single ? WIDE_PART((const float *)values + (b) * BLOCK, p) : PART(values + (b) * BLOCK, p)) \
     * PART(scalings + columns[b], p) * share)
    for (ptrdiff_t b = 0; b < blocks; b++) {
        vec top = ENTRY(b, 0);
        UNROLL for (int p = 1; p < PARTS; p++) top = vmax(top, ENTRY(b, p));
        large[count] = (int)b;
        count += any(above(top, threshold));
    }
    for (int e = 0; e < count; e++) {
        const int b = large[e], column = columns[b];
        int *slot = tiles->slots + column / BLOCK;
        if (*slot < first_tile) {
            *slot = tiles->count++;
            tiles->columns[*slot] = column;
            memset(tiles->values + (ptrdiff_t)*slot * TILE_FLOATS, 0, TILE_FLOATS * sizeof(float));
        }
        float *out = tiles->values + (ptrdiff_t)*slot * TILE_FLOATS + i % BLOCK * BLOCK;
        EACH_PART(p) {
            vec entry = ENTRY(b, p);
            entry = keep(above(entry, splat(1e-10)), entry); /* products must not be subnormal */
            store_narrowed(out + p * WIDTH, entry);
            PART(tiles->squares + column, p) += mass * entry * entry;
        }
    }
#undef ENTRY
}

/* Adds row i of the softmax, which is share * row * scalings. Rows must come in order. */
static void tile_row(PlanTiles *tiles, ptrdiff_t i, const SparseRow *row, int is_single,
                     const double *scalings, double share, double mass) {
    if (is_single) tile_row_in(1, tiles, i, row, scalings, share, mass);
    else tile_row_in(0, tiles, i, row, scalings, share, mass);
}

/* out -= P^T diag(masses) P x. */
static void subtract_tiled(const PlanTiles *tiles, const double *x, double *out) {
    const ptrdiff_t padded = tiles->padded;
    float *narrowed = tiles->scratch, *image = tiles->scratch + padded;
    const int *columns = tiles->columns;
    EACH_VECTOR(j, padded) {
        store_narrowed(narrowed + j, keep(above(vabs(AT(x + j)), splat(1e-12)), AT(x + j)));
        store_narrowed(image + j, splat(0.0));
    }
    for (ptrdiff_t group = 0; group < tiles->groups; group++) {
        const int start = tiles->starts[group], stop = tiles->starts[group + 1];
        const float *first = tiles->values + (ptrdiff_t)start * TILE_FLOATS, *tile = first;
        bvec sums[BLOCK];
        EACH_LINE(r) sums[r] = (bvec){0};
        for (int t = start; t < stop; t++, tile += TILE_FLOATS)
            EACH_FLOAT_PART(p) EACH_LINE(r)
                sums[r] += BPART(tile + r * BLOCK, p) * BPART(narrowed + columns[t], p);
        float means[BLOCK];
        UNROLL for (int left = BLOCK / 2; left >= FLOAT_PARTS; left /= 2)
            UNROLL for (int r = 0; r < left; r++)
                sums[r] = BSHUFFLE(sums[2 * r], sums[2 * r + 1], BEVENS)
                          + BSHUFFLE(sums[2 * r], sums[2 * r + 1], BODDS);
        EACH_FLOAT_PART(p) BPART(means, p) = sums[p] * BPART(tiles->masses + group * BLOCK, p);
        EACH_LINE(r) sums[r] = means[r] - (bvec){0};
        tile = first;
        for (int t = start; t < stop; t++, tile += TILE_FLOATS) {
            EACH_FLOAT_PART(p) {
                bvec total = sums[0] * BPART(tile, p);
                UNROLL for (int r = 1; r < BLOCK; r++) total += sums[r] * BPART(tile + r * BLOCK, p);
                BPART(image + columns[t], p) += total;
            }
        }
    }
    EACH_VECTOR(j, padded) AT(out + j) -= widened(image + j);
}
