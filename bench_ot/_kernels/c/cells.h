/* Tiles of the Gibbs kernel between two cells of points, in float64 and in float32. */

#ifndef SIGNS
#define SIGNS(mask) (((mask)[0] & 1u) | ((mask)[1] & 2u))
#define FSIGNS(mask) (((mask)[0] & 1u) | ((mask)[1] & 2u) | ((mask)[2] & 4u) | ((mask)[3] & 8u))
#endif

INLINE double float_sum(fvec x) {
    const float *lanes = (const float *)&x;
    return lane_sum(widened(lanes) + widened(lanes + WIDTH));
}

INLINE double float_max(fvec x) {
    const float *lanes = (const float *)&x;
    return lane_max(vmax(widened(lanes), widened(lanes + WIDTH)));
}

INLINE double top_exponent(const double *costs, const double *v, double inverse_eta,
                           ptrdiff_t length) {
    vec tops[CHAINS];
    const int count = STRIP / WIDTH < CHAINS ? STRIP / WIDTH : CHAINS;
    EACH(c) tops[c] = splat(-INFINITY);
    for (ptrdiff_t j = 0; j < length; j += count * WIDTH)
        EACH(c) tops[c] = vmax(tops[c], PART(v + j, c) - PART(costs + j, c) * inverse_eta);
    EACH(c) tops[0] = vmax(tops[0], tops[c]);
    return lane_max(tops[0]);
}

/* Finds all the tops before any exp is taken, so that the rows' reductions overlap. */
INLINE void find_tops(Tile *tile, const double *costs, ptrdiff_t stride, const double *v,
                      double inverse_eta) {
    for (ptrdiff_t r = 0; r < tile->rows; r++) {
        tile->tops[r] = top_exponent(costs + r * stride, v, inverse_eta, tile->length);
        tile->sums[r] = tile->costs[r] = 0.0;
    }
}

/* 2^x to a few ulp, and 0 below e^-FLUSH. Its even and odd terms are separate chains, so a core
 * that has nothing else to do takes it sooner than `vexp`. */
INLINE vec vexp2(vec x) {
    static const double even[] = {7.070977866508138e-09, 1.3215451633221434e-06, 0.00015403530424776529,
                                  0.009618129107618665, 0.24022650695910075, 1.0};
    static const double odd[] =  {1.0205905413765595e-07, 1.5252672924850737e-05, 0.0013333558200794592,
                                  0.05550410866465167, 0.6931471805599462};
    const vec whole = x + ROUNDER, r = x - (whole - ROUNDER), square = r * r;
    vec first = splat(even[0]), second = splat(odd[0]);
    UNROLL for (int t = 1; t < 6; t++) first = first * square + even[t];
    UNROLL for (int t = 1; t < 5; t++) second = second * square + odd[t];
    return keep(above(x, splat(-FLUSH / LN2)), (second * r + first) * (vec)((bits)whole << 52));
}

static void exp_costs_double(Tile *tile, const double *costs, ptrdiff_t stride, const double *v,
                             double inverse_eta, const double *floors) {
    const ptrdiff_t length = tile->length;
    v += tile->first;
    find_tops(tile, costs, stride, v, inverse_eta);
    for (ptrdiff_t r = 0; r < tile->rows; r++, costs += stride) {
        const double top = tile->tops[r];
        if (!(top > floors[r])) continue;
        double *values = (double *)tile->values + r * length;
        vec sum = splat(0.0), cost = splat(0.0);
        for (ptrdiff_t j = 0; j < length; j += BLOCK) {
            EACH_PART(p) {
                const vec entry = PART(costs + j, p), exponent = PART(v + j, p) - entry * inverse_eta;
                const vec x = PART(values + j, p) = vexp2((exponent - top) * (1 / LN2));
                sum += x, cost += x * keep(above(x, splat(0.0)), entry);
            }
        }
        tile->sums[r] = lane_sum(sum), tile->costs[r] = lane_sum(cost);
    }
}

/* 2^(x - top), with a relative error of 2e-7 that averages out, in half the steps of `fexp_each`.
 * Nothing is below e^-TILE_DEPTH, not even padding. */
INLINE fvec exp2_floats(const int count, float *values, float top) {
    static const float terms[] = {0.00966876f, 0.0555085838f, 0.240222871f, 0.693146884f, 1.0f};
    const float rounder = 0x1.8p23f;
    fvec r[CHAINS], whole[CHAINS], x[CHAINS], sum = fsplat(0.0f);
    EACH(c) r[c] = fvmax(FPART(values, c) - top, fsplat((float)(-TILE_DEPTH / LN2)));
    EACH(c) whole[c] = r[c] + rounder;
    EACH(c) r[c] -= whole[c] - rounder;
    EACH(c) x[c] = fsplat(0.00132172916f);
    UNROLL for (int t = 0; t < 5; t++) EACH(c) x[c] = x[c] * r[c] + terms[t];
    EACH(c) sum += FPART(values, c) = (fvec)((fbits)x[c] + ((fbits)whole[c] << 23));
    return sum;
}

/* Replaces exponents to the base 2 by their powers, less the top, and returns the sum. */
INLINE double exp2_row(float *values, ptrdiff_t length, float top) {
    fvec sum = fsplat(0.0f);
    ptrdiff_t j = 0;
    for (; j + CHAINS * FWIDTH <= length; j += CHAINS * FWIDTH)
        sum += exp2_floats(CHAINS, values + j, top);
    for (; j < length; j += STRIP) sum += exp2_floats(PARTS, values + j, top);
    return float_sum(sum);
}

/* The exponents are rounded only after the top is subtracted, so large costs lose no digits. */
static void exp_costs_single(Tile *tile, const double *costs, ptrdiff_t stride, const double *v,
                             double inverse_eta, const double *floors) {
    const ptrdiff_t length = tile->length;
    v += tile->first;
    find_tops(tile, costs, stride, v, inverse_eta);
    for (ptrdiff_t r = 0; r < tile->rows; r++) {
        const double top = tile->tops[r], *row = costs + r * stride;
        float *values = (float *)tile->values + r * length;
        for (ptrdiff_t j = 0; top > floors[r] && j < length; j += BLOCK)
            EACH_PART(p) {
                const vec exponents = PART(v + j, p) - PART(row + j, p) * inverse_eta;
                store_narrowed(values + j + p * WIDTH, (exponents - top) * (1 / LN2));
            }
    }
    for (ptrdiff_t r = 0; r < tile->rows; r++)
        if (tile->tops[r] > floors[r])
            tile->sums[r] = exp2_row((float *)tile->values + r * length, length, 0.0f);
}

INLINE void product_strip(const float *rows, const float *columns, ptrdiff_t dimension,
                          const float *terms, float *out, ptrdiff_t stride, fvec *tops) {
    fvec sums[TILE_HEIGHT][PARTS];
    EACH_ROW(r) EACH_PART(p) sums[r][p] = FPART(terms + STRIP, p);
    for (ptrdiff_t d = 0; d < dimension; d++) { /* unrolling it would spill the sums */
        __builtin_prefetch(columns + dimension * STRIP);
        EACH_ROW(r) EACH_PART(p) sums[r][p] += fsplat(rows[r]) * FPART(columns, p);
        rows += TILE_HEIGHT_LIMIT, columns += STRIP;
    }
    EACH_ROW(r) {
        fvec top = tops[r];
        EACH_PART(p) top = fvmax(top, FPART(out + r * stride, p) = sums[r][p] + FPART(terms, p));
        tops[r] = top;
    }
}

/* The exponents to the base 2 are rows . columns + terms. `rows` is laid out as (coordinate, row),
 * `columns` as (strip, coordinate, column), and `terms` as (strip, term or its remainder, column).
 * A term's rounding would be the same in every row, so a column's sum would not average it out. */
static void exp_products(Tile *tile, const float *rows, const float *columns, ptrdiff_t dimension,
                         const float *terms, const double *floors) {
    const ptrdiff_t length = tile->length;
    float *values = tile->values;
    fvec tops[TILE_HEIGHT_LIMIT];
    for (int r = 0; r < TILE_HEIGHT_LIMIT; r++) tops[r] = fsplat(-INFINITY);
    for (ptrdiff_t j = tile->first; j < tile->first + length; j += STRIP)
        for (ptrdiff_t r = 0; r < tile->rows; r += TILE_HEIGHT)
            product_strip(rows + r, columns + j * dimension, dimension, terms + 2 * j,
                          values + r * length + j - tile->first, length, tops + r);
    float peaks[TILE_HEIGHT_LIMIT];
    for (ptrdiff_t r = 0; r < tile->rows; r++) peaks[r] = (float)float_max(tops[r]);
    for (ptrdiff_t r = 0; r < tile->rows; r++) {
        tile->tops[r] = LN2 * peaks[r];
        tile->sums[r] = tile->tops[r] > floors[r] ? exp2_row(values + r * length, length, peaks[r]) : 0;
    }
}

#define NAME(name) name##_double
#define REAL double
#define VEC vec
#define MASK bits
#define SPAN WIDTH
#define MAX vmax
#define SUM lane_sum
#define BITS(mask) (unsigned)SIGNS(mask)
#define FLOATS(pointer, p) widened((pointer) + (p) * WIDTH)
#define DOUBLES PART
#include "cell_tiles.h"

#define NAME(name) name##_single
#define REAL float
#define VEC fvec
#define MASK fbits
#define SPAN FWIDTH
#define MAX fvmax
#define SUM float_sum
#define BITS(mask) (unsigned)FSIGNS(mask)
#define FLOATS FPART
#define DOUBLES(pointer, p) widened((pointer) + (p) * WIDTH)
#include "cell_tiles.h"

static const CellOps CELLS = {
    .in_double = {exp_costs_double, lane_peaks_double, select_double, add_columns_double},
    .in_single = {exp_costs_single, lane_peaks_single, select_single, add_columns_single},
    .exp_products = exp_products,
};
