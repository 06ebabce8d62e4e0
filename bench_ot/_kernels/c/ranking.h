/* Finds the largest g_j - C_ij of BLOCK rows at once, in the tree of boxes.h at eta = 1.
 *
 * Each row has a lane. Near rows visit nearly the same boxes, so they share the walk's branches.
 *
 * The cost is a norm to an exponent, and convex. Unless it is the squared distance, a box holds the
 * slope of a plane above its g in place of an origin, and `top` is that plane at its centre. */

enum { SQUARED = -1 }; /* in place of a norm: SQEUCLIDEAN with the exponent 1 */

typedef double Square[BLOCK][BLOCK]; /* a row of lanes for each of BLOCK columns or boxes */

/* Computes the costs from the rows to BLOCK points. `norms` are the same before the exponent. */
INLINE void square_costs(const int norm, const int dimension, const Ranking *ranking,
                         const double *others, Square norms, Square costs) {
    for (int c = 0; c < BLOCK; c++) {
        EACH_PART(p) {
            vec sum = splat(0.0);
            UNROLL for (int d = 0; d < dimension; d++)
                sum = with_step(norm == SQUARED ? SQEUCLIDEAN : norm, sum,
                                others[d * BLOCK + c] - PART(ranking->points[d], p));
            PART(costs[c], p) = PART(norms[c], p) = norm == EUCLIDEAN ? vsqrt(sum) : sum;
        }
    }
    if (norm != SQUARED && ranking->exponent != 1.0)
        raise_costs(costs[0], BLOCK * BLOCK, ranking->exponent);
}

INLINE void squared_bounds(const int dimension, const Ranking *ranking, const double *boxes,
                           Square bounds) {
    double downs[3][BLOCK], ups[3][BLOCK];
    UNROLL for (int d = 0; d < dimension; d++)
        EACH_PART(p) reaches(boxes + (1 + 3 * d) * BLOCK, p, &PART(downs[d], p), &PART(ups[d], p));
    for (int c = 0; c < BLOCK; c++) {
        EACH_PART(p) {
            vec bound = splat(boxes[c]);
            UNROLL for (int d = 0; d < dimension; d++) {
                const vec move = PART(ranking->points[d], p) - boxes[(3 + 3 * d) * BLOCK + c];
                bound += axis_gain(move, splat(downs[d][c]), splat(ups[d][c]));
            }
            PART(bounds[c], p) = bound;
        }
    }
}

/* The cost lies above its tangent at a box's centre, so g - C lies below a difference of planes. */
INLINE void tangent_bounds(const int norm, const int dimension, const Ranking *ranking,
                           const double *boxes, Square bounds) {
    double centres[3][BLOCK], halves[3][BLOCK];
    Square norms;
    UNROLL for (int d = 0; d < dimension; d++) {
        EACH_PART(p) {
            const vec low = PART(boxes + (1 + 3 * d) * BLOCK, p);
            const vec high = PART(boxes + (2 + 3 * d) * BLOCK, p), centre = 0.5 * (low + high);
            PART(centres[d], p) = centre;
            PART(halves[d], p) = (1.0 + 1e-13) * vmax(high - centre, centre - low);
        }
    }
    square_costs(norm, dimension, ranking, centres[0], norms, bounds);
    for (int c = 0; c < BLOCK; c++) {
        EACH_PART(p) {
            const vec cost = PART(bounds[c], p), length = PART(norms[c], p);
            const vec inverse = 1.0 / length;
            /* The cost's derivative in the norm. Next to the centre, 0 is a safe one. */
            const bits is_apart = above(length, splat(1e-140));
            const vec rate = keep(is_apart, ranking->exponent * cost * inverse);
            vec bound = boxes[c] - keep(is_apart, (1.0 - 1e-13) * cost);
            bits is_open = is_apart;
            UNROLL for (int d = 0; d < dimension; d++) {
                const vec step = PART(ranking->points[d], p) - centres[d][c];
                vec slope = choose(above(step, splat(0.0)), rate, -rate);
                if (norm == SQEUCLIDEAN) slope = 2.0 * rate * step;
                if (norm == EUCLIDEAN) slope = keep(is_apart, step * inverse) * rate;
                if (norm == CHEBYSHEV) {
                    const bits is_longest = is_open & ~above(length, vabs(step));
                    slope = keep(is_longest, slope), is_open &= ~is_longest;
                }
                bound += vabs(slope + boxes[(3 + 3 * d) * BLOCK + c]) * halves[d][c];
            }
            PART(bounds[c], p) = bound;
        }
    }
}

INLINE int any_gains(const double *bounds, const double *floors) {
    bits gains = {0};
    EACH_PART(p) gains |= ~(bits)(PART(bounds, p) <= PART(floors, p));
    return any(gains);
}

INLINE void rank_leaf(const int norm, const int dimension, const BoxTree *tree, Ranking *ranking,
                      ptrdiff_t first) {
    const double *floors = ranking->values[ranking->count - 1];
    Square norms, values;
    int gaining[BLOCK + 1], found = 0;
    square_costs(norm, dimension, ranking, tree->others + first * dimension, norms, values);
    for (int c = 0; c < BLOCK; c++) {
        EACH_PART(p) PART(values[c], p) = tree->v[first + c] - PART(values[c], p);
        gaining[found] = c;
        found += any_gains(values[c], floors);
    }
    for (int at = 0; at < found; at++) {
        vec value[PARTS], column[PARTS];
        EACH_PART(p) value[p] = PART(values[gaining[at]], p), column[p] = splat(first + gaining[at]);
        for (int place = 0; place < ranking->count; place++) {
            EACH_PART(p) {
                const vec held = PART(ranking->values[place], p);
                const vec holder = PART(ranking->columns[place], p);
                const bits wins = above(value[p], held);
                PART(ranking->values[place], p) = vmax(value[p], held);
                PART(ranking->columns[place], p) = choose(wins, column[p], holder);
                value[p] = choose(wins, held, value[p]);
                column[p] = choose(wins, holder, column[p]);
            }
        }
    }
}

static void rank_box(const BoxTree *tree, Ranking *ranking, int level, ptrdiff_t parent);

INLINE void rank_box_in(const int norm, const int dimension, const BoxTree *tree, Ranking *ranking,
                        int level, ptrdiff_t parent) {
    const double *boxes = tree->boxes[level] + parent * (1 + 3 * dimension) * BLOCK;
    const double *floors = ranking->values[ranking->count - 1];
    const int children = children_of(tree, level, parent);
    Square bounds;
    double promise[BLOCK];
    int open[BLOCK + 1], left = 0;
    if (norm == SQUARED) squared_bounds(dimension, ranking, boxes, bounds);
    else tangent_bounds(norm, dimension, ranking, boxes, bounds);
    for (int c = 0; c < children; c++) {
        open[left] = c, promise[left] = bounds[c][0] + bounds[c][BLOCK - 1];
        left += any_gains(bounds[c], floors);
    }
    while (left) {
        int best = 0;
        for (int at = 1; at < left; at++) best = promise[at] > promise[best] ? at : best;
        const int c = open[best];
        left--, open[best] = open[left], promise[best] = promise[left];
        if (!any_gains(bounds[c], floors)) continue;
        if (level) rank_box(tree, ranking, level - 1, parent * BLOCK + c);
        else rank_leaf(norm, dimension, tree, ranking, (parent * BLOCK + c) * BLOCK);
    }
}

INLINE void rank_box_by(const int norm, const BoxTree *tree, Ranking *ranking, int level,
                        ptrdiff_t parent) {
    if (tree->dimension == 2) rank_box_in(norm, 2, tree, ranking, level, parent);
    else rank_box_in(norm, 3, tree, ranking, level, parent);
}

static void rank_box(const BoxTree *tree, Ranking *ranking, int level, ptrdiff_t parent) {
    const int norm = ranking->norm;
    if (norm == EUCLIDEAN) rank_box_by(EUCLIDEAN, tree, ranking, level, parent);
    else if (norm == CITYBLOCK) rank_box_by(CITYBLOCK, tree, ranking, level, parent);
    else if (norm == CHEBYSHEV) rank_box_by(CHEBYSHEV, tree, ranking, level, parent);
    else if (ranking->exponent != 1.0) rank_box_by(SQEUCLIDEAN, tree, ranking, level, parent);
    else rank_box_by(SQUARED, tree, ranking, level, parent);
}

/* Returns floors just under the last row's columns, which were found for the rows before. */
static void seed_floors(const BoxTree *tree, const Ranking *ranking, double *floors) {
    double others[3 * BLOCK], g[BLOCK];
    Square norms, costs;
    EACH_PART(p) PART(floors, p) = splat(INFINITY);
    for (int first = 0; first < ranking->count; first += BLOCK) {
        for (int c = 0; c < BLOCK; c++) {
            const int place = first + c < ranking->count ? first + c : first;
            const ptrdiff_t listed = (ptrdiff_t)ranking->columns[place][BLOCK - 1];
            const ptrdiff_t j = listed < 0 ? 0 : listed, lane = j % BLOCK;
            g[c] = listed < 0 ? -INFINITY : tree->v[j];
            for (int d = 0; d < tree->dimension; d++)
                others[d * BLOCK + c] = tree->others[(j - lane) * tree->dimension + d * BLOCK + lane];
        }
        square_costs(ranking->norm, tree->dimension, ranking, others, norms, costs);
        for (int c = 0; c < BLOCK; c++) {
            EACH_PART(p) {
                const vec cost = PART(costs[c], p), slack = 1e-12 * (fabs(g[c]) + cost) + 1e-300;
                PART(floors, p) = vmin(g[c] - cost - slack, PART(floors, p));
            }
        }
    }
}

/* Ranks the columns for new points. The earlier ranking, or columns of -1, must be in place. */
static void rank_columns(const BoxTree *tree, Ranking *ranking) {
    double floors[BLOCK];
    seed_floors(tree, ranking, floors);
    for (int place = 0; place < ranking->count; place++) {
        EACH_PART(p) {
            PART(ranking->values[place], p) = PART(floors, p);
            PART(ranking->columns[place], p) = splat(-1.0);
        }
    }
    rank_box(tree, ranking, tree->levels - 1, 0);
}
