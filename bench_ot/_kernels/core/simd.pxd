from bench_ot._kernels.core.cells cimport CellOps
from bench_ot._kernels.core.single cimport SingleOps

cdef extern from "ops.h" nogil:
    enum:
        BLOCK
        FULL_ROWS
        LANES
        TILE_ROWS
        MOST_LEVELS, MOST_RANKS
        MOST_WINDOW
        SQEUCLIDEAN
        EUCLIDEAN
        CITYBLOCK
        CHEBYSHEV
        ARC
    const double FLUSH, MARGIN, GRID_SPAN, GRID_FLOOR, LIFT, STEP_DEPTH

    void prefetch "__builtin_prefetch"(const void*)

    ctypedef struct SparseRow:
        double* values
        int* columns
        Py_ssize_t blocks
        double top, sum

    ctypedef struct GridAxis:
        Py_ssize_t size, tile
        int metric
        double rate
        const double* kernel
        Py_ssize_t reach

    ctypedef struct EpochBlock:
        double* y
        double* z
        double* lagged
        const double* snapshot
        const double* gradient
        const double* cost

    ctypedef struct EpochStep:
        EpochBlock block, upcoming
        double* offset_y
        double* offset_z
        const double* column_steps
        double keep_y, from_z, from_snapshot, from_gradient, z_drift
        double tau1, momentum, z_step, y_step
        double weight, offset_share, remaining, snapshot_lse, inverse_eta
        double* scratch
        int* columns
        Py_ssize_t padded

    ctypedef struct SplitRow:
        double* state
        double* columns
        const double* cost
        const double* v
        double u, scale, shift
        Py_ssize_t padded

    ctypedef struct Products:
        const double* y
        const double* centre
        const double* packed
        const double* norms
        Py_ssize_t dimension, padded
        int metric

    ctypedef struct BoxTree:
        double* boxes[MOST_LEVELS]
        Py_ssize_t[MOST_LEVELS] counts
        const double* others
        const double* v
        double inverse_eta
        int levels, dimension

    ctypedef struct Ranking:
        double[3][BLOCK] points
        double[MOST_RANKS][BLOCK] values, columns
        double exponent
        int count, norm

    ctypedef struct Patch:
        const double* places[3]
        Py_ssize_t count
        Py_ssize_t[3] first, size
        double rate
        const double* decay
        double[3] reach, least
        int dimension

    ctypedef struct Links:
        const double* kernel
        const double* scalings
        const double* shares
        const double* inverse_rows
        const double* columns
        double* links
        double* ground
        double* inverse_pivots
        double* factors
        int* listed
        Py_ssize_t n, k, padded
        double threshold

    ctypedef struct VectorOps:
        const char* name
        const SingleOps* single
        const CellOps* cells
        const void* assignment  # exact/assignment.pxd declares its type
        void (*exp_shifted)(const double*, double, double, double, double*,
                            Py_ssize_t) noexcept nogil
        void (*log_shifted)(const double*, double, double, double*, Py_ssize_t) noexcept nogil
        double (*weighted_exp)(const double*, const double*, double, double, double*,
                               Py_ssize_t) noexcept nogil
        void (*soft_means)(const double*, Py_ssize_t, const double*, Py_ssize_t, double, double*,
                           double*, double*) noexcept nogil
        void (*copy_extremes)(const double*, double*, Py_ssize_t, double*) noexcept nogil
        double (*peak)(const double*, Py_ssize_t) noexcept nogil
        double (*lowest)(const double*, Py_ssize_t) noexcept nogil
        void (*divide)(const double*, const double*, double, double*, Py_ssize_t) noexcept nogil
        void (*scale_flushed)(double*, double, double, Py_ssize_t) noexcept nogil
        void (*full_dots)(const double*, Py_ssize_t, const double*, double*) noexcept nogil
        void (*full_add)(const double*, Py_ssize_t, const double*, double*) noexcept nogil
        double (*dot)(const double*, const double*, Py_ssize_t) noexcept nogil
        void (*combine)(double, const double*, double, const double*, double*,
                        Py_ssize_t) noexcept nogil
        void (*multiply)(const double*, const double*, double*, Py_ssize_t) noexcept nogil
        double (*distance)(const double*, const double*, Py_ssize_t) noexcept nogil
        void (*product)(const double*, Py_ssize_t, Py_ssize_t, Py_ssize_t, Py_ssize_t,
                        const double*, double*, int) noexcept nogil
        void (*point_costs)(int, const double*, const double*, Py_ssize_t, Py_ssize_t,
                            double*) noexcept nogil
        void (*absorb)(const double*, const double*, double, double, Py_ssize_t, double*,
                       SparseRow*) noexcept nogil
        double (*row_dot)(const SparseRow*, const double*) noexcept nogil
        void (*row_add)(const SparseRow*, double, double*) noexcept nogil
        void (*row_add_change)(const SparseRow*, const double*, double, double*) noexcept nogil
        double (*row_curvature)(const SparseRow*, const double*) noexcept nogil
        Py_ssize_t (*row_select)(const SparseRow*, const double*, double, double*,
                                 int*) noexcept nogil
        void (*periodic_costs)(int, const double*, const double*, const double*, Py_ssize_t,
                               Py_ssize_t, double*) noexcept nogil
        void (*arc_costs)(const double*, const double*, Py_ssize_t, double*) noexcept nogil
        void (*raise_costs)(double*, Py_ssize_t, double) noexcept nogil
        void (*group_costs)(int, const double*, const double*, Py_ssize_t, Py_ssize_t, double*,
                            Py_ssize_t) noexcept nogil
        void (*lane_minima)(const double*, const double*, Py_ssize_t, double*) noexcept nogil
        double (*lane_bound)(const double*, int) noexcept nogil
        Py_ssize_t (*columns_within)(const double*, const double*, double, Py_ssize_t,
                                     int*) noexcept nogil
        void (*update_minima)(const double*, double, double, Py_ssize_t, double*,
                              double*) noexcept nogil
        void (*product_costs)(const Products*, const double*, Py_ssize_t, double*,
                              double*) noexcept nogil
        void (*absorb_near)(const BoxTree*, const double*, double, double*, double*,
                            SparseRow*) noexcept nogil
        void (*rank_columns)(const BoxTree*, Ranking*) noexcept nogil
        void (*spread_points)(const Patch*, const double*, double*) noexcept nogil
        void (*gather_points)(const Patch*, const double*, double*) noexcept nogil
        void (*add_logs)(const double*, double, const double*, double*, Py_ssize_t) noexcept nogil
        double (*add_terms)(const double*, double, const double*, double*,
                            Py_ssize_t) noexcept nogil
        double (*clipped_step)(const SplitRow*) noexcept nogil
        double (*halpern_step)(const SplitRow*, const double*, double, double*) noexcept nogil
        void (*projected_step)(const SplitRow*, double*) noexcept nogil
        void (*strip_linear)(const GridAxis*, const double*, double*,
                             Py_ssize_t, Py_ssize_t) noexcept nogil
        void (*strip_lse)(const GridAxis*, const double*, double*, double*,
                          Py_ssize_t, Py_ssize_t) noexcept nogil
        void (*strip_to_lines)(const double*, Py_ssize_t, Py_ssize_t, double*) noexcept nogil
        void (*epoch_step)(const EpochStep*) noexcept nogil
        void (*sign_step)(const double*, const double*, double, double*, Py_ssize_t) noexcept nogil
        void (*rescore)(const SparseRow*, double, double, const double*, double*,
                        double*) noexcept nogil
        Py_ssize_t (*best_score)(const double*, Py_ssize_t) noexcept nogil
        Py_ssize_t (*draw_score)(const double*, Py_ssize_t, double, double*) noexcept nogil
        void (*gibbs_rows)(const double*, Py_ssize_t, Py_ssize_t, const double*, double, double*,
                           double*) noexcept nogil
        void (*scaled_sweep)(const double*, Py_ssize_t, Py_ssize_t, const double*, const double*,
                             double*, double*) noexcept nogil
        void (*tilted_sweep)(const double*, Py_ssize_t, Py_ssize_t, const double*, const double*,
                             double, double*, double*) noexcept nogil
        double (*scaled_cost)(const double*, const double*, Py_ssize_t, Py_ssize_t, const double*,
                              const double*, const double*, double*) noexcept nogil
        double (*drifted)(const double*, const double*, Py_ssize_t, double*) noexcept nogil
        double (*mean_log)(const double*, const double*, const double*, Py_ssize_t,
                           double*) noexcept nogil
        void (*compare_columns)(const double*, const double*, const double*, Py_ssize_t, double*,
                                double*) noexcept nogil
        void (*block_dots)(const double*, Py_ssize_t, const double*, double*) noexcept nogil
        Py_ssize_t (*factor_links)(const Links*) noexcept nogil
        void (*solve_links)(const Links*, double*) noexcept nogil
        void (*block_minima)(const double*, Py_ssize_t, const double*, double*) noexcept nogil
        Py_ssize_t (*cheapest_column)(const double*, Py_ssize_t, const double*) noexcept nogil
        double (*level_costs)(const double*, Py_ssize_t, Py_ssize_t, double*,
                              double*) noexcept nogil

cdef enum:
    # Entries of work between two checks for Ctrl-C and the deadline: hundredths of a second.
    CHECK_ENTRIES = 16777216

cdef const VectorOps* active() noexcept nogil
cdef int team(int threads, double entries) noexcept nogil
