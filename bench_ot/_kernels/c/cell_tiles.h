/* The operations on tiles that are the same in both precisions. cells.h includes this twice. */

#define RUNS (STRIP / SPAN) /* the vectors in a strip */
#define EACH_RUN(p) UNROLL for (int p = 0; p < RUNS; p++)
#define LOAD(pointer, p) (*(VEC *)((pointer) + (p) * SPAN))

/* For each r below LANES, finds minus the largest softmax of a row among the columns j with
 * j % LANES = r. Tiles whose values are all below `least` are left out. */
static void NAME(lane_peaks)(const Tile *tiles, ptrdiff_t count, ptrdiff_t row, double least,
                             double *peaks) {
    VEC tops[LANES / STRIP][RUNS] = {{{0}}};
    for (const Tile *tile = tiles; tile < tiles + count; tile++) {
        if (!(tile->shares[row] > least)) continue;
        const REAL *values = (const REAL *)tile->values + row * tile->length;
        const REAL share = (REAL)tile->shares[row];
        for (ptrdiff_t j = 0; j < tile->length; j += STRIP) {
            EACH_RUN(p) {
                const VEC other = tops[1][p];
                tops[1][p] = MAX(tops[0][p], LOAD(values + j, p) * share);
                tops[0][p] = other;
            }
        }
    }
    for (int lane = 0; lane < LANES; lane++) peaks[lane] = -((const REAL *)tops)[lane];
}

/* Moves the selected entries from the tile to their lists, and sums what is left of each row. */
static void NAME(select)(Tile *tile, Selection *selection) {
    const float *limits = selection->column_thresholds + tile->first;
    for (ptrdiff_t r = 0; r < tile->rows; r++) {
        const double share = tile->shares[r];
        if (share == 0.0) continue;
        const REAL by_row = (REAL)fmin(selection->thresholds[r] / share, 2.0);
        const double weight = selection->masses[r] * share;
        const REAL mass = weight > exp(-TILE_DEPTH) ? (REAL)weight : 0;
        if (by_row > 1 && mass == 0) continue;
        REAL *values = (REAL *)tile->values + r * tile->length;
        const ptrdiff_t start = r * selection->room, stop = start + selection->room;
        ptrdiff_t next = start + selection->counts[r];
        VEC sums[RUNS] = {{0}};
        for (ptrdiff_t j = 0; j < tile->length; j += STRIP) {
            unsigned chosen = 0;
            EACH_RUN(p) {
                const VEC x = LOAD(values + j, p);
                const MASK is_large = (MASK)(x > by_row) | (MASK)(x * mass > FLOATS(limits + j, p));
                chosen |= BITS(is_large) << (p * SPAN);
                sums[p] += (VEC)(~is_large & (MASK)x);
            }
            for (; chosen; chosen &= chosen - 1) {
                const ptrdiff_t at = j + __builtin_ctz(chosen);
                if (next == stop) {
                    sums[0] += (VEC){values[at]};
                    continue;
                }
                selection->values[next] = share * values[at];
                selection->columns[next++] = (int)(tile->first + at);
                values[at] = 0;
            }
        }
        UNROLL for (int p = 1; p < RUNS; p++) sums[0] += sums[p];
        tile->sums[r] = SUM(sums[0]);
        selection->counts[r] = next - start;
    }
}

/* Adds each row's softmax, times its mass, to the columns. */
static void NAME(add_columns)(const Tile *tile, const double *masses, double *columns) {
    const REAL *rows[TILE_HEIGHT_LIMIT];
    REAL weights[TILE_HEIGHT_LIMIT];
    double largest = 0.0;
    for (ptrdiff_t r = 0; r < tile->rows; r++) {
        const double weight = masses[r] * tile->shares[r];
        largest = weight > largest ? weight : largest;
    }
    if (largest < 1e-280) return;
    const double inverse = 1.0 / largest;
    int count = 0;
    for (ptrdiff_t r = 0; r < tile->rows; r++) {
        const double weight = masses[r] * tile->shares[r] * inverse;
        rows[count] = (const REAL *)tile->values + r * tile->length;
        weights[count] = (REAL)weight;
        count += weight > exp(-TILE_DEPTH);
    }
    columns += tile->first;
    for (ptrdiff_t j = 0; j < tile->length; j += STRIP) {
        VEC even[RUNS] = {{0}}, odd[RUNS] = {{0}};
        int r = 0;
        for (; r + 2 <= count; r += 2) {
            EACH_RUN(p) even[p] += weights[r] * LOAD(rows[r] + j, p);
            EACH_RUN(p) odd[p] += weights[r + 1] * LOAD(rows[r + 1] + j, p);
        }
        if (r < count) EACH_RUN(p) even[p] += weights[r] * LOAD(rows[r] + j, p);
        REAL sums[STRIP];
        EACH_RUN(p) LOAD(sums, p) = even[p] + odd[p];
        UNROLL for (int p = 0; p < STRIP / WIDTH; p++)
            PART(columns + j, p) += largest * DOUBLES(sums, p);
    }
}

#undef RUNS
#undef EACH_RUN
#undef LOAD
#undef NAME
#undef REAL
#undef VEC
#undef MASK
#undef SPAN
#undef MAX
#undef SUM
#undef BITS
#undef FLOATS
#undef DOUBLES
