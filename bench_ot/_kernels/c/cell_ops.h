/* The operations of a pass over cells of points. cells.h fills the table.
 *
 * A tile is a few rows by the columns of one cell, whose length is a multiple of STRIP. Its kernel
 * values are floats or doubles, and each of its rows is divided by its own largest value. */

#define STRIP 16
#define TILE_HEIGHT_LIMIT 24
/* Values and weights below e^-TILE_DEPTH are dropped, so that a product of two is a normal float. */
#define TILE_DEPTH 43.0

typedef struct {
    void *values;
    ptrdiff_t rows, first, length; /* `first` is the position of its first column */
    /* For each row: its largest exponent, and the sums of its values and of its values times the
     * costs. A row whose top is below its floor is not computed, and its sums are 0. */
    double tops[TILE_HEIGHT_LIMIT], sums[TILE_HEIGHT_LIMIT], costs[TILE_HEIGHT_LIMIT];
    double shares[TILE_HEIGHT_LIMIT]; /* the factors that turn its values into the row's softmax */
} Tile;

/* The entries that a model lists: those whose softmax is above their row's threshold, or whose
 * softmax times the row's mass is above their column's. Each row has a list of `room` places. */
typedef struct {
    double thresholds[TILE_HEIGHT_LIMIT], masses[TILE_HEIGHT_LIMIT];
    ptrdiff_t counts[TILE_HEIGHT_LIMIT], room;
    const float *column_thresholds;
    double *values;
    int *columns;
} Selection;

typedef struct {
    void (*exp_costs)(Tile *tile, const double *costs, ptrdiff_t stride, const double *v,
                      double inverse_eta, const double *floors);
    void (*lane_peaks)(const Tile *tiles, ptrdiff_t count, ptrdiff_t row, double least,
                       double *peaks);
    void (*select)(Tile *tile, Selection *selection);
    void (*add_columns)(const Tile *tile, const double *masses, double *columns);
} TileOps;

typedef struct {
    TileOps in_double, in_single;
    void (*exp_products)(Tile *tile, const float *rows, const float *columns, ptrdiff_t dimension,
                         const float *terms, const double *floors);
} CellOps;
