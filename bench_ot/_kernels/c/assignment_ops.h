/* The scans of the assignment kernel. assignment.h fills the table.
 *
 * A key is a distance whose last bits have been replaced by a tag, so that one minimum gives both
 * the least distance and its place. `mask` has the bits that are kept. The key of +inf is +inf or
 * NaN, and no minimum picks it. */
#include <stddef.h>
#include <stdint.h>

#define QUEUE_BLOCK 32 /* the distances under one entry of a search's queue */

typedef struct {
    double *g, *distances, *parents;
    uint64_t *tags;
    uint64_t mask;
    ptrdiff_t padded;
} Columns;

typedef struct AssignmentOps {
    double (*reduce_row)(const double *cost, ptrdiff_t padded, double *minima);
    void (*two_nearest)(const Columns *columns, const double *cost, double f, double *keys);
    double (*relax_row)(const Columns *columns, const double *cost, double offset, double row);
    void (*block_keys)(const Columns *columns, ptrdiff_t first, ptrdiff_t stop, double *keys);
    double (*least_key)(const double *keys, ptrdiff_t padded);
} AssignmentOps;
