cdef extern from "ops.h" nogil:
    enum:
        NEAR_AXES
    const double SINGLE_ERROR, SINGLE_DEPTH, SCREEN_ERROR

    # `row` is a SparseRow, which simd.pxd declares after it has imported this file.
    ctypedef struct RowOps:
        Py_ssize_t block_size
        void (*absorb)(const double*, const double*, double, double, Py_ssize_t, double*,
                       void* row) noexcept nogil
        double (*dot)(const void* row, const double*) noexcept nogil
        void (*add)(const void* row, double, double*) noexcept nogil
        void (*full_dots)(const double*, Py_ssize_t, const double*, double*) noexcept nogil
        void (*full_add)(const double*, Py_ssize_t, const double*, double*) noexcept nogil
        Py_ssize_t (*select)(const void* row, const double*, double, double*, int*) noexcept nogil

    ctypedef struct NearRows:
        double* others
        double* v
        float* rounded
        float* levels
        float* scratch
        double* exponents
        double inverse_eta, shift
        Py_ssize_t padded
        int dimension

    ctypedef struct PlanTiles:
        float* values
        float* masses
        float* scratch
        double* squares
        int* starts
        int* columns
        int* slots
        int* large
        double threshold
        Py_ssize_t groups, padded
        int count

    ctypedef struct SingleOps:
        RowOps[2] rows
        void (*narrow)(void* row, double*) noexcept nogil
        double (*in_octaves)(double) noexcept nogil
        void (*near_row)(const NearRows*, const double*, double, bint, void* row) noexcept nogil
        void (*near_moments)(const NearRows*, const double*, const void* row, double, double*,
                             double*) noexcept nogil
        void (*tile_row)(PlanTiles*, Py_ssize_t, const void* row, bint, const double*, double,
                         double) noexcept nogil
        void (*subtract_tiled)(const PlanTiles*, const double*, double*) noexcept nogil
