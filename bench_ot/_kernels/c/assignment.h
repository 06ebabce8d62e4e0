/* Scans of a row for the assignment kernel, on padded lengths. */
#include "assignment_ops.h"

INLINE vec key_of(vec distance, uint64_t mask, const uint64_t *tags) {
    return (vec)(((bits)distance & mask) + *(const bits *)tags);
}

INLINE double least_of(const vec *parts) {
    vec least = parts[0];
    UNROLL for (int p = 1; p < PARTS; p++) least = vmin(least, parts[p]);
    UNROLL for (int step = WIDTH / 2; step; step /= 2) least = vmin(least, exchanged(least, step));
    return least[0];
}

static double least_key(const double *keys, ptrdiff_t padded) {
    vec least[PARTS];
    EACH_PART(p) least[p] = splat(INFINITY);
    for (ptrdiff_t j = 0; j < padded; j += BLOCK)
        EACH_PART(p) least[p] = vmin(PART(keys + j, p), least[p]);
    return least_of(least);
}

/* Returns the row's least cost, and lowers each column's minimum to the cost above that. */
static double reduce_row(const double *cost, ptrdiff_t padded, double *minima) {
    const double least = least_key(cost, padded);
    for (ptrdiff_t j = 0; j < padded; j += BLOCK)
        EACH_PART(p) PART(minima + j, p) = vmin(PART(cost + j, p) - least, PART(minima + j, p));
    return least;
}

INLINE void merge_two(vec *first, vec *second, vec other_first, vec other_second) {
    *second = vmin(vmax(*first, other_first), vmin(*second, other_second));
    *first = vmin(*first, other_first);
}

/* The two least keys of the reduced costs, cost - g - f. */
static void two_nearest(const Columns *columns, const double *cost, double f, double *keys) {
    const Columns c = *columns;
    vec first[PARTS], second[PARTS];
    EACH_PART(p) first[p] = second[p] = splat(INFINITY);
    for (ptrdiff_t j = 0; j < c.padded; j += BLOCK) {
        EACH_PART(p) {
            const vec reduced = vmin(PART(cost + j, p) - PART(c.g + j, p) - f, splat(UNREACHED));
            const vec key = key_of(reduced, c.mask, c.tags + j + p * WIDTH);
            second[p] = vmin(vmax(first[p], key), second[p]);
            first[p] = vmin(key, first[p]);
        }
    }
    UNROLL for (int p = 1; p < PARTS; p++) merge_two(first, second, first[p], second[p]);
    UNROLL for (int step = WIDTH / 2; step; step /= 2)
        merge_two(first, second, exchanged(*first, step), exchanged(*second, step));
    keys[0] = first[0][0], keys[1] = second[0][0];
}

/* A step of Dijkstra's method: offers each column the distance cost - g + offset. Returns the
 * least key of all the columns. */
static double relax_row(const Columns *columns, const double *cost, double offset) {
    const Columns c = *columns;
    vec least[PARTS];
    EACH_PART(p) least[p] = splat(INFINITY);
    for (ptrdiff_t j = 0; j < c.padded; j += BLOCK) {
        EACH_PART(p) {
            const vec offer = PART(cost + j, p) - PART(c.g + j, p) + offset;
            const vec distance = vmin(offer, PART(c.distances + j, p));
            PART(c.distances + j, p) = distance;
            least[p] = vmin(key_of(distance, c.mask, c.tags + j + p * WIDTH), least[p]);
        }
    }
    return least_of(least);
}

/* The least key of each of some blocks of distances. */
static void block_keys(const Columns *columns, ptrdiff_t first, ptrdiff_t stop, double *keys) {
    const Columns c = *columns;
    for (ptrdiff_t block = first; block < stop; block++) {
        vec least[PARTS];
        EACH_PART(p) least[p] = splat(INFINITY);
        UNROLL for (int part = 0; part < QUEUE_BLOCK / WIDTH; part++) {
            const ptrdiff_t j = block * QUEUE_BLOCK + part * WIDTH;
            const vec key = key_of(AT(c.distances + j), c.mask, c.tags + j);
            least[part % PARTS] = vmin(key, least[part % PARTS]);
        }
        keys[block] = least_of(least);
    }
}

static const AssignmentOps ASSIGNMENT = {
    .reduce_row = reduce_row,
    .two_nearest = two_nearest,
    .relax_row = relax_row,
    .block_keys = block_keys,
    .least_key = least_key,
};
