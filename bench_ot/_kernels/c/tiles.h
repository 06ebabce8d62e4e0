/* Euclidean costs from a matrix product: |x|^2 + |y|^2 - 2 x.y, about a centre. */

#define TILE_HEIGHT (TILE_ROWS / PARTS) /* twelve accumulators */
#define EACH_ROW(r) _Pragma("GCC unroll 12") for (int r = 0; r < TILE_HEIGHT; r++)
/* Without it GCC loads all the rows first, and spills the sums. */
#define IN_ORDER __asm__ volatile("" ::: "memory")
/* A cost below this share of |x|^2 + |y|^2 has lost digits, and is recomputed as |x - y|^2. */
#define CANCELLED (1.0 / 16)

static double squared_distance(const double *x, const double *y, ptrdiff_t n) {
    REDUCE(x, y, n, (a - b) * (a - b), (a - b) * (a - b))
}

/* Packs -2 (x - centre) as (strip of rows, coordinate, row in strip). Rows past `count` are 0. */
static void pack_rows(const Products *products, const double *x, ptrdiff_t count, ptrdiff_t height,
                      double *packed, double *norms) {
    const ptrdiff_t dimension = products->dimension;
    for (ptrdiff_t first = 0; first < height; first += TILE_HEIGHT) {
        const double *rows[TILE_HEIGHT];
        EACH_ROW(r) {
            rows[r] = first + r < count ? x + (first + r) * dimension : products->centre;
            norms[first + r] = squared_distance(rows[r], products->centre, dimension);
        }
        for (ptrdiff_t d = 0; d < dimension; d++, packed += TILE_HEIGHT) {
            const double centre = products->centre[d];
            EACH_ROW(r) packed[r] = -2.0 * (rows[r][d] - centre);
        }
    }
}

/* Returns whether any cost has lost digits to cancellation. */
INLINE int product_block(const double *rows, const double *columns, ptrdiff_t dimension,
                         const double *row_norms, const double *column_norms, double *out,
                         ptrdiff_t stride) {
    vec sums[TILE_HEIGHT][PARTS];
    EACH_ROW(r) EACH_PART(p) sums[r][p] = splat(0.0);
    _Pragma("GCC unroll 2") for (ptrdiff_t d = 0; d < dimension; d++) {
        __builtin_prefetch(columns + dimension * BLOCK);
        vec column[PARTS];
        EACH_PART(p) column[p] = PART(columns, p);
        EACH_ROW(r) {
            EACH_PART(p) sums[r][p] += splat(rows[r]) * column[p];
            IN_ORDER;
        }
        rows += TILE_HEIGHT, columns += BLOCK;
    }
    bits cancelled = {0};
    EACH_ROW(r) EACH_PART(p) {
        const vec norms = PART(column_norms, p) + row_norms[r], cost = norms + sums[r][p];
        cancelled |= above(norms * CANCELLED, cost);
        PART(out + r * stride, p) = cost;
    }
    return any(cancelled);
}

/* Fills `count` rows of `out`. Both `out` and `work` must have room for a multiple of TILE_ROWS
 * rows, and a row of `work` holds dimension + 1 values. */
static void product_costs(const Products *products, const double *x, ptrdiff_t count, double *work,
                          double *out) {
    const ptrdiff_t dimension = products->dimension, padded = products->padded;
    const ptrdiff_t height = (count + TILE_HEIGHT - 1) / TILE_HEIGHT * TILE_HEIGHT;
    double *norms = work + height * dimension;
    pack_rows(products, x, count, height, work, norms);
    for (ptrdiff_t j = 0; j < padded; j += BLOCK) {
        for (ptrdiff_t first = 0; first < count; first += TILE_HEIGHT) {
            EACH_ROW(r) __builtin_prefetch(out + (first + r) * padded + j + 2 * BLOCK, 1, 2);
            if (!product_block(work + first * dimension, products->packed + j * dimension,
                               dimension, norms + first, products->norms + j,
                               out + first * padded + j, padded))
                continue;
            for (ptrdiff_t i = first; i < first + TILE_HEIGHT && i < count; i++)
                for (ptrdiff_t column = j; column < j + BLOCK; column++)
                    if (out[i * padded + column] < (norms[i] + products->norms[column]) * CANCELLED)
                        out[i * padded + column] = squared_distance(
                            x + i * dimension, products->y + column * dimension, dimension);
        }
    }
    if (products->metric == EUCLIDEAN)
        for (ptrdiff_t j = 0; j < count * padded; j += WIDTH) AT(out + j) = vsqrt(AT(out + j));
}
