/* Finds a row's significant entries by branch and bound, for the squared cost in few dimensions.
 *
 * Each box stores `top`, its largest exponent for a row at the box's origin. For any other row the
 * exponents differ by a linear function of the column's point, which is largest at a corner. */

typedef struct {
    const BoxTree *tree;
    const double *point;
    double *costs, *exponents;
    int *columns;
    ptrdiff_t blocks;
    double top;
} Search;

/* Twice the steps from some boxes' origins to their low and high edges, widened for rounding. */
INLINE void reaches(const double *axis, int p, vec *down, vec *up) {
    *down = 2.0 * (PART(axis, p) - PART(axis + 2 * BLOCK, p));
    *up = 2.0 * (PART(axis + BLOCK, p) - PART(axis + 2 * BLOCK, p));
    *down -= 4e-15 * vabs(*down), *up += 4e-15 * vabs(*up);
}

/* Bounds what a move along one axis adds to a `top`, times eta. A NaN means no bound. */
INLINE vec axis_gain(vec move, vec down, vec up) {
    return vmax(move * down, move * up) - (1.0 - 4e-15) * move * move;
}

/* Bounds the exponents in the BLOCK children of a box. */
INLINE void box_bounds(const Search *search, int level, ptrdiff_t parent, double *bounds) {
    const BoxTree *tree = search->tree;
    const double *boxes = tree->boxes[level] + parent * (1 + 3 * tree->dimension) * BLOCK;
    EACH_PART(p) {
        vec gain = splat(0.0);
        for (int d = 0; d < tree->dimension; d++) {
            const double *axis = boxes + (1 + 3 * d) * BLOCK;
            vec down, up;
            reaches(axis, p, &down, &up);
            gain += axis_gain(search->point[d] - PART(axis + 2 * BLOCK, p), down, up);
        }
        PART(bounds, p) = PART(boxes, p) + gain * tree->inverse_eta;
    }
}

INLINE vec visit_block(Search *search, ptrdiff_t j) {
    const BoxTree *tree = search->tree;
    costs_in(SQEUCLIDEAN, search->point, tree->others + j * tree->dimension, tree->dimension, BLOCK,
             search->costs + j);
    EACH_PART(p) PART(search->exponents + j, p) =
        PART(tree->v + j, p) - PART(search->costs + j, p) * tree->inverse_eta;
    return block_max(search->exponents + j);
}

INLINE int children_of(const BoxTree *tree, int level, ptrdiff_t parent) {
    const ptrdiff_t left = tree->counts[level] - parent * BLOCK;
    return left < BLOCK ? (int)left : BLOCK;
}

static void find_top(Search *search, int level, ptrdiff_t parent) {
    double bounds[BLOCK];
    const int children = children_of(search->tree, level, parent);
    box_bounds(search, level, parent, bounds);
    for (int c = 0; c < children; c++) bounds[c] = bounds[c] == bounds[c] ? bounds[c] : INFINITY;
    for (;;) {
        int best = 0;
        for (int c = 1; c < children; c++) best = bounds[c] > bounds[best] ? c : best;
        if (bounds[best] <= search->top) return;
        bounds[best] = -INFINITY;
        if (level) {
            find_top(search, level - 1, parent * BLOCK + best);
        } else {
            const double top = lane_max(visit_block(search, (parent * BLOCK + best) * BLOCK));
            search->top = top > search->top ? top : search->top;
        }
    }
}

static void list_blocks(Search *search, int level, ptrdiff_t parent, double floor) {
    double bounds[BLOCK];
    const int children = children_of(search->tree, level, parent);
    box_bounds(search, level, parent, bounds);
    for (int c = 0; c < children; c++) {
        if (bounds[c] < floor) continue;
        if (level) {
            list_blocks(search, level - 1, parent * BLOCK + c, floor);
        } else {
            const ptrdiff_t j = (parent * BLOCK + c) * BLOCK;
            search->columns[search->blocks] = (int)j;
            search->blocks += any((bits)(visit_block(search, j) >= splat(floor)));
        }
    }
}

/* Does what `absorb` does, for the row of a point. `costs` is filled at the blocks that are kept. */
static void absorb_near(const BoxTree *tree, const double *point, double depth, double *costs,
                        double *scratch, SparseRow *row) {
    Search search = {tree, point, costs, scratch, row->columns, 0, -INFINITY};
    find_top(&search, tree->levels - 1, 0);
    if (search.top > -INFINITY) list_blocks(&search, tree->levels - 1, 0, search.top - depth);
    exp_listed(scratch, search.blocks, search.top, scratch, row);
}
