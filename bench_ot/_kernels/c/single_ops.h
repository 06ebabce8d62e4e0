/* The operations on Gibbs rows that are stored in float32. single.h fills the table.
 *
 * Only the entries are rounded: every product and sum is in float64. So the rows are the exact
 * kernel of a cost that is off by at most SINGLE_ERROR * eta. */

#define SINGLE_ERROR 1.2e-7
/* The entries use all of float32's exponents, so a row reaches this far below its top. */
#define SINGLE_DEPTH 170.0

/* These do what the members of VectorOps do, on rows of either precision. In float32, `absorb` and
 * `narrow` leave a row's sum unset, and its top is a whole number of octaves. */
typedef struct {
    ptrdiff_t block_size; /* in doubles */
    void (*absorb)(const double *cost, const double *v, double inverse_eta, double depth,
                   ptrdiff_t padded, double *scratch, SparseRow *row);
    double (*dot)(const SparseRow *row, const double *x);
    void (*add)(const SparseRow *row, double factor, double *out);
    void (*full_dots)(const double *rows, ptrdiff_t padded, const double *x, double *dots);
    void (*full_add)(const double *rows, ptrdiff_t padded, const double *factors, double *out);
    ptrdiff_t (*select)(const SparseRow *row, const double *x, double threshold, double *values,
                        int *columns);
} RowOps;

#define NEAR_AXES 8
#define SCREEN_ERROR 0.5 /* the most that an exponent may be off in float32 */

/* Columns that are points, in up to NEAR_AXES dimensions, under the squared distance. */
typedef struct {
    double *others, *v; /* laid out as for `point_costs`; v is -inf in the padding */
    float *rounded;     /* `others` again */
    float *levels;      /* v - |y|^2 / eta - shift */
    float *scratch;
    double *exponents; /* with room for 4 more blocks */
    double inverse_eta, shift;
    ptrdiff_t padded;
    int dimension;
} NearRows;

/* Each group of BLOCK rows has a tile for every block of columns with an entry above `threshold`. */
typedef struct {
    float *values, *masses, *scratch; /* the last has room for two rows */
    double *squares;                  /* each column's sum of mass * entry^2 */
    int *starts, *columns;            /* each group's first tile, and each tile's first column */
    int *slots, *large;               /* the latest tile of each block of columns, and a scratch */
    double threshold;
    ptrdiff_t groups, padded;
    int count;
} PlanTiles;

typedef struct {
    RowOps rows[2]; /* in float64, and in float32 */
    void (*narrow)(SparseRow *row, double *out);
    double (*in_octaves)(double exponent);
    /* near_rows.h */
    void (*near_row)(const NearRows *rows, const double *point, double depth, int is_single,
                     SparseRow *row);
    void (*near_moments)(const NearRows *rows, const double *point, const SparseRow *row,
                         double mass, double *moments, double *opposite);
    /* plan_tiles.h */
    void (*tile_row)(PlanTiles *tiles, ptrdiff_t i, const SparseRow *row, int is_single,
                     const double *scalings, double share, double mass);
    void (*subtract_tiled)(const PlanTiles *tiles, const double *x, double *out);
} SingleOps;
