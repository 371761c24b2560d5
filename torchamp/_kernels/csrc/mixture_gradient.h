/* The backward passes of mixture.h over a signal's entries, each of which repeats the E step.
 *
 * Both passes average some value of each component under the responsibilities. So the gradient in
 * a component's logit is its responsibility, times the lead of its value over that average.
 */
#pragma once

#include "mixture.h"

/* One signal's rows. The passes add to `by_r` and `by_r_var`. Only the posterior has the others. */
typedef struct {
    const real *x, *by_x, *by_x_var;
    real *by_r, *by_r_var;
} RowGradient;

/* The same for a tile. The gradients are zero past the end of the row. */
typedef struct {
    vec x[2][TILE_VECTORS], by_x[2][TILE_VECTORS], by_x_var[TILE_VECTORS];
    vec by_r[2][TILE_VECTORS], by_r_var[TILE_VECTORS];
} TileGradient;

/* A component's value for some entries, and the gradient of that in r − μ, μ, γx and τr. */
typedef struct {
    vec value, by_offset[2], by_mean[2], by_variance, by_r_var;
} Value;

static void load_gradients(const Mixture *prior, const MixtureEstimates *by, const Group *group, Candidate *candidates) {
    int64_t place = 0;
    EACH_CANDIDATE(candidate) {
        candidate->by_belief = gather(group, by->belief, prior->candidates, candidate - candidates);
        EACH_FIT(fit, prior->components) fit->by.is = load_component(prior, by, group, place++);
    }
}

static void keep_gradients(const Mixture *prior, const MixtureEstimates *by, const Group *group, Candidate *candidates) {
    int64_t place = 0;
    EACH_CANDIDATE(candidate) {
        scatter(group, by->belief, prior->candidates, candidate - candidates, candidate->by_belief);
        EACH_FIT(fit, prior->components) keep_component(prior, by, group, place++, &fit->by.is);
    }
}

/* Under the posterior: the component's mean, and its share of the variance. */
INLINE Value posterior_value(const Entries *e, const TileGradient *t, int v, Gaussian c, vec r_var, vec inverse, int parts) {
    const vec gain = c.variance * inverse, by_x_var = t->by_x_var[v];
    Value is = {.value = by_x_var * gain * r_var};
    vec by_gain = by_x_var * r_var;
    for (int part = 0; part < parts; part++) {
        const vec mean = shrunk(e, v, part, c, gain), gap = mean - t->x[part][v];
        is.value += t->by_x[part][v] * mean + by_x_var * gap * gap;
        is.by_mean[part] = t->by_x[part][v] + 2 * by_x_var * gap;
        is.by_offset[part] = is.by_mean[part] * gain;
        by_gain += is.by_mean[part] * (e->r[part][v] - c.mean[part]);
    }
    is.by_variance = by_gain * inverse * (r_var * inverse);
    is.by_r_var = (by_x_var - by_gain * inverse) * gain;
    return is;
}

/* In the update: what the component adds to its sums. `zero` is the spike's responsibility. */
INLINE Value summed_value(const Entries *e, const FitGradient *by, int lane, int v, Gaussian c, vec zero, vec inverse,
                          real least_r_var, int parts, int per_entry) {
    const vec trust = per_entry ? (c.variance + least_r_var) * inverse : splat(1), by_excess = by->growth[lane] * trust * trust;
    const vec excess = per_entry ? distance(e, v, c, parts) - c.variance - e->r_var[v] : distance(e, v, c, parts);
    vec once = trust * by->shift_trust[lane], twice = trust * trust * by->growth_trust[lane] + by_excess * excess;
    Value is = {0};
    for (int part = 0; part < parts; part++) {
        const vec offset = e->r[part][v] - c.mean[part];
        once += trust * by->shift[part][lane] * offset;
        is.by_offset[part] = trust * by->shift[part][lane] + 2 * by_excess * offset;
    }
    is.value = by->members[lane] + by->overlap[lane] * zero + once + twice;
    if (per_entry) is.by_variance = is.by_r_var = -(once + 2 * twice) * inverse - by_excess;
    return is;
}

/* Add what `copies` equal components give to the tile's gradients. Add to `sum` the gradient in one
 * component's mean, its variance and the logarithm of its mass. */
INLINE void add_pull(Component *sum, TileGradient *t, const Entries *e, int v, Gaussian c, vec inverse, vec weight,
                     vec share, vec average, Value is, real copies, int parts) {
    /* A weight that is at its floor does not depend on its logit. */
    const vec chance = weight * share;
    const vec by_logit = only((bits)(weight > R(1.01) * MATH(exp2)(EXP_FLOOR)), chance * (is.value - average));
    const vec by_distance = -half(parts) * by_logit * inverse, by_marginal = by_distance * (1 - distance(e, v, c, parts) * inverse);
    for (int part = 0; part < parts; part++) {
        const vec by_offset = chance * is.by_offset[part] + 2 * by_distance * (e->r[part][v] - c.mean[part]);
        sum->mean[part] += chance * is.by_mean[part] - by_offset;
        t->by_r[part][v] += copies * by_offset;
    }
    sum->mass += by_logit;
    sum->variance += by_marginal + chance * is.by_variance;
    t->by_r_var[v] += copies * (by_marginal + chance * is.by_r_var);
}

INLINE void candidate_gradient(const Mixture *prior, Candidate *restrict candidate, int lane, const Entries *restrict e,
                               TileGradient *restrict t, bits last, real usual, real least_r_var, int is_posterior,
                               int parts, int per_entry) {
    const int vectors = e->vectors, distinct = expect(prior, candidate, lane, e, parts, per_entry);
    const real copies = distinct == 1 ? (real)prior->components : 1;
    vec *restrict share = candidate->total, *restrict average = candidate->top, zero[TILE_VECTORS], spike[TILE_VECTORS];
    for (int v = 0; v < vectors; v++) {
        zero[v] = candidate->spike[v] * (share[v] = 1 / share[v]);
        average[v] = spike[v] = splat(0);
    }
    share[vectors - 1] = only(last, share[vectors - 1]);

#define R_VAR (per_entry ? e->r_var[v] : splat(usual))
#define INVERSE(c) (per_entry ? 1 / (c.variance + e->r_var[v]) : splat(1 / (c.variance + usual)))
#define VALUE(c)                                                            \
    (is_posterior ? posterior_value(e, t, v, c, R_VAR, INVERSE(c), parts) \
                  : summed_value(e, &by, lane, v, c, zero[v], INVERSE(c), least_r_var, parts, per_entry))

    EACH_FIT(fit, distinct) {
        const Gaussian c = gaussian_of(fit, lane);
        const FitGradient by = fit->by;
        for (int v = 0; v < vectors; v++) {
            average[v] += copies * fit->weight[v] * share[v] * VALUE(c).value;
            if (!is_posterior) spike[v] += fit->weight[v] * share[v] * by.overlap[lane];
        }
    }
    const Gaussian origin = {{0, 0}, 0};
    Component sum = {0};
    vec by_belief = {0};
    for (int v = 0; v < vectors; v++) {
        const Value is = {.value = is_posterior ? posterior_value(e, t, v, origin, R_VAR, INVERSE(origin), parts).value : spike[v]};
        by_belief += average[v] += zero[v] * is.value;
        if (is_posterior) share[v] *= candidate->belief[lane];
        if (!is_posterior) average[v] -= candidate->by_likelihood[lane];
        add_pull(&sum, t, e, v, origin, INVERSE(origin), candidate->spike[v], share[v], average[v], is, 1, parts);
    }
    if (is_posterior) candidate->by_belief[lane] += add_lanes(by_belief);
    real rest = 1;
    EACH_FIT(fit, prior->components) rest -= fit->is.mass[lane];
    const real by_rest = rest > LEAST_SPIKE ? add_lanes(sum.mass) / rest : 0;

    EACH_FIT(fit, prior->components) {
        const Gaussian c = gaussian_of(fit, lane);
        const FitGradient by = fit->by;
        if (fit < candidate->fits + distinct) {
            sum = (Component){0};
            for (int v = 0; v < vectors; v++)
                add_pull(&sum, t, e, v, c, INVERSE(c), fit->weight[v], share[v], average[v], VALUE(c), copies, parts);
        }
        fit->by.is.mass[lane] += add_lanes(sum.mass) / fit->is.mass[lane] - by_rest;
        fit->by.is.variance[lane] += add_lanes(sum.variance);
        for (int part = 0; part < parts; part++) fit->by.is.mean[part][lane] += add_lanes(sum.mean[part]);
    }
#undef R_VAR
#undef INVERSE
#undef VALUE
}

INLINE void entries_gradient(const Mixture *prior, const Group *group, Candidate *candidates, int lane, const RowGradient *row,
                             real least_r_var, int is_posterior, int parts, int per_entry) {
    const int64_t n = prior->n;
    EACH_TILE(tile, n) {
        Entries e;
        TileGradient t;
        load_entries(&e, group->r[lane], group->r_var[lane], tile, n, parts, per_entry);
        for (int v = 0; v < e.vectors; v++) {
            const int64_t at = tile + v * LANES;
            for (int part = 0; part < parts; part++) {
                t.by_r[part][v] = load_part(row->by_r, at, n, parts, part);
                if (is_posterior) t.x[part][v] = load_part(row->x, at, n, parts, part);
                if (is_posterior) t.by_x[part][v] = only(inside(at, n), load_part(row->by_x, at, n, parts, part));
            }
            if (is_posterior) t.by_x_var[v] = only(inside(at, n), load(row->by_x_var, at, n));
            t.by_r_var[v] = per_entry ? load(row->by_r_var, at, n) : splat(0);
        }
        const bits last = inside(tile + (e.vectors - 1) * LANES, n);
        EACH_CANDIDATE(candidate)
            candidate_gradient(prior, candidate, lane, &e, &t, last, group->r_var[lane][0], least_r_var, is_posterior, parts, per_entry);
        vec by_r_var = {0};
        for (int v = 0; v < e.vectors; v++) {
            vec by_r[2] = {t.by_r[0][v], t.by_r[parts - 1][v]};
            store_parts(row->by_r, tile + v * LANES, n, parts, by_r);
            if (per_entry) store(row->by_r_var, tile + v * LANES, n, t.by_r_var[v]);
            by_r_var += t.by_r_var[v];
        }
        if (!per_entry) row->by_r_var[0] += add_lanes(by_r_var);
    }
}

/* Add the gradients of `posterior` to the rows' and the candidates'. */
static void posterior_gradient(const Mixture *prior, const Group *group, Candidate *candidates, const RowGradient *rows) {
    prepare(prior, group, candidates);
    for (int lane = 0; lane < group->count; lane++)
        USUALLY(entries_gradient, group->parts, group->per_entry, prior, group, candidates, lane, &rows[lane], 0, 1);
}

/* The same for `summarise`, for one signal and prepared candidates. */
static void summarise_gradient(const Mixture *prior, const Group *group, Candidate *candidates, int lane,
                               const RowGradient *row, real least_r_var) {
    USUALLY(entries_gradient, group->parts, group->per_entry, prior, group, candidates, lane, row, least_r_var, 0);
}
