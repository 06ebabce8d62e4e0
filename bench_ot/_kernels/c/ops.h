/* The table of vector operations. Each path_*.c fills one, from the same source, for its CPU.
 *
 * Everything works in blocks of BLOCK doubles. A "padded" length is a multiple of BLOCK, and the
 * padding of a cost row is +inf, so that it never receives mass. A row's "top" is its largest
 * exponent, and truncating it at a "depth" drops entries below e^-depth of its largest. */
#ifndef BENCH_OT_OPS_H
#define BENCH_OT_OPS_H

#include <stddef.h>

#define BLOCK 8
#define FULL_ROWS 4
#define LANES 32
#define TILE_ROWS 12
#define MOST_LEVELS 12
#define MOST_RANKS 32
#define MOST_WINDOW 128
/* Two factors above e^-FLUSH multiply to a normal number; subnormals are slow. */
#define FLUSH 345.0
/* A sum is trusted when all that was dropped from it is below e^-MARGIN of it. */
#define MARGIN 28.0
/* The depth of a softmax in a sampled or greedy step: e^-40 is lost in rounding anyway. */
#define STEP_DEPTH 40.0
/* The widest kernel exponent for which a grid's linear-domain product stays exact. */
#define GRID_SPAN 640.0
/* That product's inputs are scaled by 2^930 (e^645), so that a kernel entry of e^-GRID_SPAN times
 * the smallest input that still matters beside it, e^GRID_FLOOR, is a normal number. */
#define LIFT 0x1p930
#define LIFT_BITS 930.0
#define GRID_FLOOR (-GRID_SPAN - 45.0)

enum { SQEUCLIDEAN, EUCLIDEAN, CITYBLOCK, CHEBYSHEV, ARC };

/* A row of exp(v - cost / eta - top), truncated to the blocks that are not negligible. */
typedef struct {
    double *values;
    int *columns; /* the first column of each block */
    ptrdiff_t blocks;
    double top, sum;
} SparseRow;

typedef struct {
    ptrdiff_t size, tile;
    int metric;
    double rate;          /* the cost of one grid step, over eta */
    const double *kernel; /* exp(-rate d^2) for d in (-size, size), pointing at d = 0 */
    ptrdiff_t reach;      /* beyond it the kernel is flushed to 0 */
} GridAxis;

typedef struct {
    double *y, *z, *lagged;
    const double *snapshot, *gradient, *cost;
} EpochBlock;

typedef struct {
    EpochBlock block, upcoming;
    double *offset_y, *offset_z; /* NULL for transport, which has no constraint */
    const double *column_steps;
    double keep_y, from_z, from_snapshot, from_gradient, z_drift; /* to make up for skipped steps */
    double tau1, momentum, z_step, y_step;
    double weight, offset_share, remaining, snapshot_lse, inverse_eta;
    double *scratch; /* 2 padded */
    int *columns;
    ptrdiff_t padded;
} EpochStep;

typedef struct {
    double *state, *columns;
    const double *cost, *v;
    double u, scale, shift;
    ptrdiff_t padded;
} SplitRow;

typedef struct {
    const double *y, *centre;
    const double *packed, *norms; /* of y less the centre; `packed` is laid out as `others` */
    ptrdiff_t dimension, padded;
    int metric;
} Products;

/* Level 0 has a bounding box for each block of columns, and each level above has one for BLOCK
 * boxes. BLOCK boxes are stored side by side: tops, then each axis's lows, highs and origins. */
typedef struct {
    double *boxes[MOST_LEVELS];
    ptrdiff_t counts[MOST_LEVELS];
    const double *others, *v;
    double inverse_eta;
    int levels, dimension;
} BoxTree;

/* BLOCK rows side by side: their points, and their `count` best columns from the best down. */
typedef struct {
    double points[3][BLOCK], values[MOST_RANKS][BLOCK], columns[MOST_RANKS][BLOCK];
    double exponent;
    int count, norm;
} Ranking;

/* Some points, and the lattice nodes that they spread to. The last `dimension` axes are used. */
typedef struct {
    const double *places[3]; /* in nodes */
    ptrdiff_t count, first[3], size[3];
    double rate;               /* a node d away weighs exp(-rate d^2) */
    const double *decay;       /* exp(-2 rate d) */
    double reach[3], least[3]; /* a Gaussian's truncation radius, and its value there */
    int dimension;
} Patch;

/* The Newton system of the plan shares_i kernel_ij scalings_j, as a Laplacian on the columns. Its
 * edges ("links") below `threshold` of a column's mass are left out. */
typedef struct {
    const double *kernel, *scalings, *shares, *inverse_rows, *columns;
    double *links, *ground, *inverse_pivots, *factors;
    int *listed;
    ptrdiff_t n, k, padded;
    double threshold;
} Links;

#include "cell_ops.h"
#include "single_ops.h"

typedef struct {
    const char *name;
    const SingleOps *single;
    const CellOps *cells;
    const struct AssignmentOps *assignment;
    /* arrays.h: any length */
    void (*exp_shifted)(const double *x, double shift, double floor, double scale, double *out,
                        ptrdiff_t n);
    void (*log_shifted)(const double *x, double scale, double shift, double *out, ptrdiff_t n);
    void (*copy_extremes)(const double *x, double *out, ptrdiff_t n, double *extremes);
    double (*peak)(const double *x, ptrdiff_t n);
    double (*lowest)(const double *x, ptrdiff_t n);
    void (*divide)(const double *x, const double *y, double y_scale, double *out, ptrdiff_t n);
    void (*scale_flushed)(double *x, double scale, double smallest, ptrdiff_t n);
    double (*dot)(const double *x, const double *y, ptrdiff_t n);
    void (*combine)(double a, const double *x, double b, const double *y, double *out,
                    ptrdiff_t n);
    void (*multiply)(const double *x, const double *y, double *out, ptrdiff_t n);
    double (*distance)(const double *x, const double *y, ptrdiff_t n);
    void (*product)(const double *matrix, ptrdiff_t row_stride, ptrdiff_t column_stride,
                    ptrdiff_t rows, ptrdiff_t inner, const double *x, double *y, int accumulate);
    /* soft_means.h: any length */
    double (*weighted_exp)(const double *masses, const double *x, double centre, double rate,
                           double *out, ptrdiff_t n);
    void (*soft_means)(const double *weights, ptrdiff_t inputs, const double *x, ptrdiff_t k,
                       double rate, double *means, double *ratios, double *spare);
    /* rows.h: padded lengths */
    void (*point_costs)(int metric, const double *point, const double *others,
                        ptrdiff_t dimension, ptrdiff_t padded, double *out);
    void (*absorb)(const double *cost, const double *v, double inverse_eta, double depth,
                   ptrdiff_t padded, double *scratch, SparseRow *row);
    double (*row_dot)(const SparseRow *row, const double *x);
    void (*row_add)(const SparseRow *row, double factor, double *out);
    void (*row_add_change)(const SparseRow *row, const double *scalings, double factor,
                           double *out);
    double (*row_curvature)(const SparseRow *row, const double *x);
    void (*full_dots)(const double *rows, ptrdiff_t padded, const double *x, double *dots);
    void (*full_add)(const double *rows, ptrdiff_t padded, const double *factors, double *out);
    ptrdiff_t (*row_select)(const SparseRow *row, const double *x, double threshold,
                            double *values, int *columns);
    /* metrics.h: padded lengths */
    void (*periodic_costs)(int norm, const double *periods, const double *point,
                           const double *others, ptrdiff_t dimension, ptrdiff_t padded,
                           double *out);
    void (*arc_costs)(const double *point, const double *others, ptrdiff_t padded, double *out);
    void (*raise_costs)(double *costs, ptrdiff_t padded, double exponent);
    /* pricing.h: padded lengths */
    void (*group_costs)(int metric, const double *points, const double *others,
                        ptrdiff_t dimension, ptrdiff_t length, double *out, ptrdiff_t stride);
    void (*lane_minima)(const double *cost, const double *g, ptrdiff_t padded, double *minima);
    double (*lane_bound)(const double *minima, int count);
    ptrdiff_t (*columns_within)(const double *cost, const double *g, double bound,
                                ptrdiff_t padded, int *columns);
    void (*update_minima)(const double *cost, double f, double row, ptrdiff_t padded,
                          double *minima, double *rows);
    /* tiles.h, boxes.h, ranking.h and spreading.h */
    void (*product_costs)(const Products *products, const double *x, ptrdiff_t count, double *work,
                          double *out);
    void (*absorb_near)(const BoxTree *tree, const double *point, double depth, double *costs,
                        double *scratch, SparseRow *row);
    void (*rank_columns)(const BoxTree *tree, Ranking *ranking);
    void (*spread_points)(const Patch *patch, const double *factors, double *values);
    void (*gather_points)(const Patch *patch, const double *values, double *out);
    void (*add_logs)(const double *values, double base, const double *terms, double *logs,
                     ptrdiff_t padded);
    double (*add_terms)(const double *logs, double base, const double *terms, double *out,
                        ptrdiff_t padded);
    /* splitting.h: padded lengths */
    double (*clipped_step)(const SplitRow *row);
    double (*halpern_step)(const SplitRow *row, const double *anchor, double share,
                           double *change);
    void (*projected_step)(const SplitRow *row, double *level);
    /* strips.h: size x BLOCK */
    void (*strip_linear)(const GridAxis *axis, const double *x, double *out,
                         ptrdiff_t start, ptrdiff_t stop);
    void (*strip_lse)(const GridAxis *axis, const double *x, double *out, double *scratch,
                         ptrdiff_t start, ptrdiff_t stop);
    void (*strip_to_lines)(const double *strip, ptrdiff_t size, ptrdiff_t lines, double *out);
    /* steps.h: padded lengths */
    void (*epoch_step)(const EpochStep *step);
    void (*sign_step)(const double *x, const double *gradient, double step, double *out,
                      ptrdiff_t padded);
    void (*rescore)(const SparseRow *row, double factor, double power, const double *wanted,
                    double *sums, double *scores);
    ptrdiff_t (*best_score)(const double *scores, ptrdiff_t padded);
    ptrdiff_t (*draw_score)(const double *scores, ptrdiff_t padded, double uniform,
                            double *scratch);
    /* small.h: padded lengths and heights */
    void (*gibbs_rows)(const double *cost, ptrdiff_t height, ptrdiff_t padded, const double *v,
                       double inverse_eta, double *kernel, double *tops);
    void (*scaled_sweep)(const double *kernel, ptrdiff_t height, ptrdiff_t padded,
                         const double *scalings, const double *masses, double *rows,
                         double *columns);
    void (*tilted_sweep)(const double *kernel, ptrdiff_t height, ptrdiff_t padded,
                         const double *scalings, const double *masses, double tilt, double *rows,
                         double *columns);
    double (*scaled_cost)(const double *cost, const double *kernel, ptrdiff_t height,
                          ptrdiff_t padded, const double *scalings, const double *masses,
                          const double *rows, double *sizes);
    double (*drifted)(const double *v, const double *held, ptrdiff_t padded, double *scalings);
    double (*mean_log)(const double *masses, const double *tops, const double *rows,
                       ptrdiff_t height, double *logs);
    void (*compare_columns)(const double *b, const double *q, const double *v, ptrdiff_t padded,
                            double *step, double *found);
    void (*block_dots)(const double *rows, ptrdiff_t padded, const double *x, double *dots);
    ptrdiff_t (*factor_links)(const Links *links);
    void (*solve_links)(const Links *links, double *x);
    void (*block_minima)(const double *cost, ptrdiff_t padded, const double *prices,
                         double *minima);
    ptrdiff_t (*cheapest_column)(const double *cost, ptrdiff_t padded, const double *prices);
    double (*level_costs)(const double *cost, ptrdiff_t n, ptrdiff_t padded, double *rows,
                          double *columns);
} VectorOps;

/* The paths that this CPU can run, fastest first; NULL past the last. */
const VectorOps *bench_ot_path(int rank);

#endif
