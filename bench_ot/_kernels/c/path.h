/* The body of a vector path. The includer defines WIDTH, PATH_NAME and PATH_TABLE. */
#include "vector.h"
#include "single_vector.h"

#include "arrays.h"
#include "soft_means.h"
#include "rows.h"
#include "metrics.h"
#include "pricing.h"
#include "splitting.h"
#include "steps.h"
#include "strips.h"
#include "tiles.h"
#include "boxes.h"
#include "ranking.h"
#include "spreading.h"
#include "small.h"
#include "single.h"
#include "cells.h"
#include "assignment.h"

const VectorOps PATH_TABLE = {
    .name = PATH_NAME,
    .single = &SINGLE,
    .cells = &CELLS,
    .assignment = &ASSIGNMENT,
    .exp_shifted = exp_shifted,
    .log_shifted = log_shifted,
    .weighted_exp = weighted_exp,
    .soft_means = soft_means,
    .copy_extremes = copy_extremes,
    .peak = peak,
    .lowest = lowest,
    .divide = divide,
    .scale_flushed = scale_flushed,
    .dot = dot,
    .combine = combine,
    .multiply = multiply,
    .distance = distance,
    .product = product,
    .point_costs = point_costs,
    .absorb = absorb,
    .row_dot = row_dot,
    .row_add = row_add,
    .row_add_change = row_add_change,
    .row_curvature = row_curvature,
    .full_dots = full_dots,
    .full_add = full_add,
    .row_select = row_select,
    .periodic_costs = periodic_costs,
    .arc_costs = arc_costs,
    .raise_costs = raise_costs,
    .group_costs = group_costs,
    .lane_minima = lane_minima,
    .lane_bound = lane_bound,
    .columns_within = columns_within,
    .update_minima = update_minima,
    .product_costs = product_costs,
    .absorb_near = absorb_near,
    .rank_columns = rank_columns,
    .spread_points = spread_points,
    .gather_points = gather_points,
    .add_logs = add_logs,
    .add_terms = add_terms,
    .clipped_step = clipped_step,
    .halpern_step = halpern_step,
    .projected_step = projected_step,
    .strip_linear = strip_linear,
    .strip_lse = strip_lse,
    .strip_to_lines = strip_to_lines,
    .epoch_step = epoch_step,
    .sign_step = sign_step,
    .rescore = rescore,
    .best_score = best_score,
    .draw_score = draw_score,
    .gibbs_rows = gibbs_rows,
    .scaled_sweep = scaled_sweep,
    .tilted_sweep = tilted_sweep,
    .scaled_cost = scaled_cost,
    .drifted = drifted,
    .mean_log = mean_log,
    .compare_columns = compare_columns,
    .block_dots = block_dots,
    .factor_links = factor_links,
    .solve_links = solve_links,
    .block_minima = block_minima,
    .cheapest_column = cheapest_column,
    .level_costs = level_costs,
};
