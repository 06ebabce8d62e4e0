/* The scans of the assignment kernel. assignment.h fills the table.
 *
 * A key is a distance whose last bits have been replaced by a tag, so that one minimum gives both
 * the least distance and its place. `mask` has the bits that are kept. A tag also adds 1 to the
 * exponent, so no key is subnormal, which a process may have set to count as 0. */
#include <stddef.h>
#include <stdint.h>

#define UNREACHED 0x1p1000 /* the largest distance, since +inf has no key */
#define QUEUE_BLOCK 32 /* the distances under one entry of a search's queue */

typedef struct {
    double *g, *distances;
    uint64_t *tags;
    uint64_t mask;
    ptrdiff_t padded;
} Columns;

typedef struct AssignmentOps {
    double (*reduce_row)(const double *cost, ptrdiff_t padded, double *minima);
    void (*two_nearest)(const Columns *columns, const double *cost, double f, double *keys);
    double (*relax_row)(const Columns *columns, const double *cost, double offset);
    void (*block_keys)(const Columns *columns, ptrdiff_t first, ptrdiff_t stop, double *keys);
    double (*least_key)(const double *keys, ptrdiff_t padded);
} AssignmentOps;
