from libc.stdint cimport uint64_t

cdef extern from "assignment_ops.h" nogil:
    enum:
        QUEUE_BLOCK
    const double UNREACHED

    ctypedef struct Columns:
        double* g
        double* distances
        uint64_t* tags
        uint64_t mask
        Py_ssize_t padded

    ctypedef struct AssignmentOps:
        double (*reduce_row)(const double*, Py_ssize_t, double*) noexcept nogil
        void (*two_nearest)(const Columns*, const double*, double, double*) noexcept nogil
        double (*relax_row)(const Columns*, const double*, double) noexcept nogil
        void (*block_keys)(const Columns*, Py_ssize_t, Py_ssize_t, double*) noexcept nogil
        double (*least_key)(const double*, Py_ssize_t) noexcept nogil

cpdef enum Stage:
    BIDDING = 0
    AUGMENTING = 1
    MATCHED = 2
    ABANDONED = 3  # there is no perfect matching, or the costs are too large

cpdef enum Margin:
    OVERSHOOT = 3  # passes, the most that one search takes

cdef struct Row:
    double f  # at most its least reduced cost
    double cost  # of its pair
    double bound  # at most the reduced cost of any column that is not listed
    double width  # how far the bound was above the least, when the list was made
    int column  # -1 if it is free
    int listed  # -1 before its first list

cdef struct Step:
    # A row that a search has reached, and the column through which it did.
    double distance, g
    double offset  # it offers a column the distance cost - g + offset
    int row, column
    bint has_left_its_list

cdef struct Matching:
    const AssignmentOps* ops
    const double* cost  # n rows, each padded with +inf
    Py_ssize_t n
    Stage stage
    double visited  # entries of the cost
    Columns columns
    Row* rows
    int* owners  # each column's row, or -1
    uint64_t taken  # the bit of a column's tag that says so; the bits below are its index
    # The free rows, in a ring.
    int* waiting
    Py_ssize_t first, free
    # The auction.
    double epsilon, largest_bid, margins
    Py_ssize_t bids, round_end, postponed
    int phases  # that have ended
    # The searches.
    Step* steps
    double* keys
    double recent_steps, recent_radius
    # The lists. The costs are NULL while rows keep none.
    int* listed_columns
    double* listed_costs
    int* found


cdef Py_ssize_t doubles_for(Py_ssize_t n) noexcept nogil
cdef void init_matching(Matching* m, const double* cost, Py_ssize_t n,
                        double* memory) noexcept nogil
cdef void reduce_costs(Matching* m) noexcept nogil
cdef void advance(Matching* m, double entries) noexcept nogil
