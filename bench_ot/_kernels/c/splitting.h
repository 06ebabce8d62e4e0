/* One row of each splitting method's step. Each adds to the column sums, and two return the row's.
 *
 * K is scale * cost - shift. The padding of the state is 0, and stays so.
 */

INLINE vec positive(vec x) { return vmax(x, splat(0.0)); }

/* Douglas-Rachford: x = max(x + u + v - K, 0). */
static double clipped_step(const SplitRow *row) {
    const SplitRow r = *row;
    vec sum = splat(0.0);
    for (ptrdiff_t j = 0; j < r.padded; j += WIDTH) {
        const vec moved = AT(r.state + j) + AT(r.v + j) + (r.u + r.shift);
        const vec x = AT(r.state + j) = positive(moved - r.scale * AT(r.cost + j));
        AT(r.columns + j) += x;
        sum += x;
    }
    return lane_sum(sum);
}

/* Halpern's step: w becomes a mean of the anchor and V = |w| + 2 (u + v - K). The sums are those of
 * |w| - K, for the new w. |V - w|^2 is added to `change`. */
static double halpern_step(const SplitRow *row, const double *anchor, double share,
                           double *change) {
    const SplitRow r = *row;
    vec sum = splat(0.0), squares = splat(0.0);
    for (ptrdiff_t j = 0; j < r.padded; j += WIDTH) {
        const bits is_real = above(splat(INFINITY), AT(r.cost + j));
        const vec w = AT(r.state + j), K = keep(is_real, r.scale * AT(r.cost + j) - r.shift);
        const vec V = keep(is_real, vabs(w) + 2 * (r.u + AT(r.v + j) - K));
        const vec next = AT(r.state + j) = V + share * (AT(anchor + j) - V);
        squares += (V - w) * (V - w);
        AT(r.columns + j) += vabs(next) - K;
        sum += vabs(next) - K;
    }
    *change += lane_sum(squares);
    return lane_sum(sum);
}

/* Projects state + 2 v - K onto the simplex of mass u, and stores that minus v as the state.
 * Newton's method finds the threshold from the last step's `level`, with no sort (Michelot
 * 1986). */
static void projected_step(const SplitRow *row, double *level) {
    const SplitRow r = *row;
    vec top = splat(-INFINITY);
    for (ptrdiff_t j = 0; j < r.padded; j += WIDTH) {
        AT(r.state + j) += 2 * AT(r.v + j) + r.shift - r.scale * AT(r.cost + j);
        top = vmax(top, AT(r.state + j));
    }
    const double lowest = lane_max(top) - r.u;
    double tau = *level > lowest && *level < lane_max(top) ? *level : lowest;
    for (double before = INFINITY, round = 0;; round++) {
        vec sum = splat(0.0), count = splat(0.0);
        for (ptrdiff_t j = 0; j < r.padded; j += WIDTH) {
            sum += positive(AT(r.state + j) - tau);
            count += keep(above(AT(r.state + j), splat(tau)), splat(1.0));
        }
        const double active = lane_sum(count);
        if (active == 0 || active == before || (round > 1 && active > before)) break;
        tau += (lane_sum(sum) - r.u) / active;
        before = active;
    }
    *level = tau;
    for (ptrdiff_t j = 0; j < r.padded; j += WIDTH) {
        const vec t = AT(r.state + j) = positive(AT(r.state + j) - tau) - AT(r.v + j);
        AT(r.columns + j) += t;
    }
}
