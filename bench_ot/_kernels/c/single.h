/* Gibbs rows that are stored in float32, and widened as they are read. */

/* A row's largest entries are stored near 2^126, and UNLIFT brings their sums back. */
#define UNLIFT 0x1p-126
#define LOG2E 1.4426950408889634

/* A block is one vector of floats, or two on a narrow path. */
#define BLOCK_FLOATS (FWIDTH < BLOCK ? FWIDTH : BLOCK)
#define FLOAT_PARTS (BLOCK / BLOCK_FLOATS)
typedef float bvec __attribute__((vector_size(4 * BLOCK_FLOATS), aligned(4), may_alias));
typedef int bints __attribute__((vector_size(4 * BLOCK_FLOATS), aligned(4), may_alias));

#define BPART(pointer, p) (*(bvec *)((pointer) + (p) * BLOCK_FLOATS))
#ifdef __clang__
#define BSHUFFLE(x, y, ...) __builtin_shufflevector(x, y, __VA_ARGS__)
#else
#define BSHUFFLE(x, y, ...) __builtin_shuffle(x, y, (bints){__VA_ARGS__})
#endif
#if WIDTH == 2
#define BEVENS 0, 2, 4, 6
#define BODDS 1, 3, 5, 7
INLINE bvec bmax(bvec a, bvec b) { return fvmax(a, b); }
INLINE int bany(bints mask) { return fany((fbits)mask); }
#else
#define BEVENS 0, 2, 4, 6, 8, 10, 12, 14
#define BODDS 1, 3, 5, 7, 9, 11, 13, 15
INLINE bvec bmax(bvec a, bvec b) { return _mm256_max_ps(a, b); }
INLINE int bany(bints mask) { return _mm256_movemask_ps((__m256)mask) != 0; }
#endif

#define WIDE_PART(values, p) widened((values) + (p) * WIDTH)

/* The nearest multiple of ln 2. If potentials and tops are such, they only set an entry's exponent,
 * and a kernel that is rebuilt rounds as it did before. */
static double in_octaves(double exponent) {
    const double whole = 0x1.8p52;
    return fabs(exponent) < 1e12 ? ((exponent * LOG2E + whole) - whole) * LN2 : exponent;
}

/* Puts 253 + log2(exp(x)) in each lane's low 32 bits, with 24 of them after the point. */
INLINE vec in_fixed_point(vec x) {
    const double origin = 0x1.8p28;
    return vmax(x * LOG2E + (origin + 253), splat(origin));
}

INLINE bints fixed_points(const double *exponents, double top) {
    const vec first = in_fixed_point(AT(exponents) - top);
#if WIDTH == BLOCK
    return __builtin_convertvector((bits)first, bints);
#else
    return (bints)BSHUFFLE((bvec)first, (bvec)in_fixed_point(PART(exponents, 1) - top), BEVENS);
#endif
}

/* The exponent keeps float64's digits until it is split, so a deep entry is as good as the top. */
INLINE void exp_to_floats(const int count, const double *exponents, const int *columns, double top,
                          float *out) {
    static const float terms[] = {0.000215554945f, 0.00124851055f, 0.00967350509f, 0.0554862916f,
                                  0.24022907f,     0.693147063f,   1.0f};
    bints fixed[CHAINS];
    bvec fraction[CHAINS], power[CHAINS];
    EACH(c) {
        const double *block = exponents + columns[c / FLOAT_PARTS];
        fixed[c] = fixed_points(block + c % FLOAT_PARTS * BLOCK_FLOATS, top);
        fraction[c] = __builtin_convertvector(fixed[c] & 0xffffff, bvec) * 0x1p-24f;
        power[c] = fraction[c] * terms[0] + terms[1];
    }
    UNROLL for (int t = 2; t < 7; t++) EACH(c) power[c] = power[c] * fraction[c] + terms[t];
    EACH(c) ((bvec *)out)[c] = power[c] * (bvec)((fixed[c] >> 1) & 0x7f800000);
}

static void single_absorb(const double *cost, const double *v, double inverse_eta, double depth,
                          ptrdiff_t padded, double *scratch, SparseRow *row) {
    list_significant(cost, v, inverse_eta, depth, padded, scratch, row);
    const double top = row->top = in_octaves(row->top);
    const ptrdiff_t blocks = row->blocks;
    const int *columns = row->columns;
    float *values = (float *)row->values;
    ptrdiff_t b = 0;
    for (; b + CHAINS / FLOAT_PARTS <= blocks; b += CHAINS / FLOAT_PARTS) {
        UNROLL for (int ahead = 0; ahead < CHAINS / FLOAT_PARTS; ahead++)
            __builtin_prefetch(cost + padded + (b + ahead) * BLOCK, 0, 2); /* a matrix's next row */
        exp_to_floats(CHAINS, scratch, columns + b, top, values + b * BLOCK);
    }
    for (; b < blocks; b++) exp_to_floats(FLOAT_PARTS, scratch, columns + b, top, values + b * BLOCK);
}

/* Rounds a row's values into `out`, which may be where they are. */
static void narrow(SparseRow *row, double *out) {
    const double top = in_octaves(row->top), scale = exp(row->top - top) / UNLIFT;
    for (ptrdiff_t j = 0; j < row->blocks * BLOCK; j += WIDTH) {
        const vec value = AT(row->values + j) * scale;
        store_narrowed((float *)out + j, keep(above(value, splat(0x1p-126)), value));
    }
    row->values = out, row->top = top;
}

static double single_dot(const SparseRow *row, const double *x) {
    const float *values = (const float *)row->values;
    const int *columns = row->columns;
    vec even[PARTS], odd[PARTS];
    EACH_PART(p) even[p] = odd[p] = splat(0.0);
    ptrdiff_t b = 0;
    for (; b + 2 <= row->blocks; b += 2, values += 2 * BLOCK) {
        EACH_PART(p) even[p] += WIDE_PART(values, p) * PART(x + columns[b], p);
        EACH_PART(p) odd[p] += WIDE_PART(values + BLOCK, p) * PART(x + columns[b + 1], p);
    }
    if (b < row->blocks) EACH_PART(p) even[p] += WIDE_PART(values, p) * PART(x + columns[b], p);
    vec sum = splat(0.0);
    EACH_PART(p) sum += even[p] + odd[p];
    return lane_sum(sum) * UNLIFT;
}

static void single_add(const SparseRow *row, double factor, double *out) {
    const float *values = (const float *)row->values;
    const int *columns = row->columns;
    const ptrdiff_t blocks = row->blocks;
    factor *= UNLIFT;
    for (ptrdiff_t b = 0; b < blocks; b++, values += BLOCK) {
        double *block = out + columns[b];
        __builtin_prefetch(values + blocks * BLOCK, 0, 2); /* the next stored row */
        EACH_PART(p) PART(block, p) += factor * WIDE_PART(values, p);
    }
}

static void single_full_dots(const double *rows, ptrdiff_t padded, const double *x, double *dots) {
    const int count = FULL_ROWS;
    const float *values = (const float *)rows;
    vec sums[FULL_ROWS][2] = {{{0}}};
    for (ptrdiff_t j = 0; j < padded; j += BLOCK)
        EACH_PART(p) EACH(r) sums[r][p % 2] += WIDE_PART(values + r * padded + j, p) * PART(x + j, p);
    EACH(r) dots[r] = lane_sum(sums[r][0] + sums[r][1]) * UNLIFT;
}

static void single_full_add(const double *rows, ptrdiff_t padded, const double *factors,
                            double *out) {
    const int count = FULL_ROWS;
    const float *values = (const float *)rows;
    vec factor[FULL_ROWS];
    EACH(r) factor[r] = splat(factors[r] * UNLIFT);
    for (ptrdiff_t j = 0; j < padded; j += BLOCK) {
        __builtin_prefetch(values + FULL_ROWS * (padded + j), 0, 2); /* the next rows */
        __builtin_prefetch(values + FULL_ROWS * (padded + j) + 2 * BLOCK, 0, 2);
        EACH_PART(p) {
            vec sum = PART(out + j, p);
            EACH(r) sum += factor[r] * WIDE_PART(values + r * padded + j, p);
            PART(out + j, p) = sum;
        }
    }
}

/* The blocks are sifted first, so that no branch depends on an entry. */
static ptrdiff_t single_select(const SparseRow *row, const double *x, double threshold,
                               double *values, int *columns) {
    enum { AT_ONCE = 64 };
    const float *stored = (const float *)row->values;
    ptrdiff_t count = 0;
    for (ptrdiff_t b = 0; b < row->blocks;) {
        const ptrdiff_t stop = b + AT_ONCE < row->blocks ? b + AT_ONCE : row->blocks;
        double entries[AT_ONCE][BLOCK];
        int firsts[AT_ONCE], kept = 0;
        for (; b < stop; b++) {
            const int first = firsts[kept] = row->columns[b];
            vec top = splat(0.0);
            EACH_PART(p) {
                const vec entry = WIDE_PART(stored + b * BLOCK, p) * PART(x + first, p) * UNLIFT;
                PART(entries[kept], p) = entry, top = vmax(top, entry);
            }
            kept += any(above(top, splat(threshold)));
        }
        for (int e = 0; e < kept; e++) {
            UNROLL for (int lane = 0; lane < BLOCK; lane++) {
                values[count] = entries[e][lane], columns[count] = firsts[e] + lane;
                count += entries[e][lane] > threshold;
            }
        }
    }
    return count;
}

#include "near_rows.h"
#include "plan_tiles.h"

static const SingleOps SINGLE = {
    .rows = {{BLOCK, absorb, row_dot, row_add, full_dots, full_add, row_select},
             {BLOCK / 2, single_absorb, single_dot, single_add, single_full_dots, single_full_add,
              single_select}},
    .narrow = narrow,
    .in_octaves = in_octaves,
    .near_row = near_row,
    .near_moments = near_moments,
    .tile_row = tile_row,
    .subtract_tiled = subtract_tiled,
};
