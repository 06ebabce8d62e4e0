cdef extern from "ops.h" nogil:
    enum:
        STRIP
        TILE_HEIGHT_LIMIT
    const double TILE_DEPTH

    ctypedef struct Tile:
        void* values
        Py_ssize_t rows, first, length
        double[TILE_HEIGHT_LIMIT] tops, sums, costs, shares

    ctypedef struct Selection:
        double[TILE_HEIGHT_LIMIT] thresholds, masses
        Py_ssize_t[TILE_HEIGHT_LIMIT] counts
        Py_ssize_t room
        const float* column_thresholds
        double* values
        int* columns

    ctypedef struct TileOps:
        void (*exp_costs)(Tile*, const double*, Py_ssize_t, const double*, double,
                          const double*) noexcept nogil
        void (*lane_peaks)(const Tile*, Py_ssize_t, Py_ssize_t, double, double*) noexcept nogil
        void (*select)(Tile*, Selection*) noexcept nogil
        void (*add_columns)(const Tile*, const double*, double*) noexcept nogil

    ctypedef struct CellOps:
        TileOps in_double, in_single
        void (*exp_products)(Tile*, const float*, const float*, Py_ssize_t, const float*,
                             const double*) noexcept nogil
