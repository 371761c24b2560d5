/* One signal's share of a GAMP iteration. `GAMPLayer.forward` defines it, with the steps that it
 * takes from `Layer`, and the constants here have their reasons there. */
#pragma once

#include "channel.h"
#include "mixture_update.h"

typedef enum { NOTHING = 1, MEASUREMENTS, WIDTHS, PRIOR } Anchor;
typedef enum { CONVERGED, MAX_ITERATIONS, DIVERGED } Status;

#define ENDLESS R(1e10)
#define LOUDEST_NOISE R(1e4)
#define LEAST_GAIN R(1e-8)
#define LEAST_PRECISION R(1e-6)
#define LEAST_FACTOR R(0.25)
#define MOST_FACTOR R(2)
#define RUNAWAY R(1e6)
#define STEADY R(0.2)
#define SLOW_PACE R(0.75)
#define PATIENCE R(20)
#define LOWEST_CEILING R(0.2)

static int64_t gamp_scratch(const Gamp *g) {
    int64_t parts = g->batch.parts, m = vectors_for(g->channel.m), n = vectors_for(g->prior.n);
    int64_t output = channel_scratch(&g->channel, parts) + (parts + 2) * m;
    int64_t input = mixture_scratch(&g->prior) + parts * n;
    return output > input ? output : input;
}

/* A row of `count` reals from the front of the scratch space. */
INLINE real *take(vec **scratch, int64_t count) {
    real *row = (real *)*scratch;
    *scratch += vectors_for(count);
    return row;
}

INLINE real bounded(real scale_step) { return clamp(scale_step, R(-0.5), R(0.5)); }

INLINE real step_of(const Gamp *g, int64_t signal, double fixed) {
    return g->adapts ? g->damping[signal] : (real)fixed;
}

INLINE real floor_of(const Gamp *g, int64_t signal) {
    return (g->power[signal] + R(1e-10) * g->expected_power[signal]) * (real)(g->finest * g->finest);
}

/* `likelihood_scale_step` in layers/_scale.py, before it is bounded, with the sums that gave it. */
typedef struct {
    real step, gradient, curvature, firmness, power, taken;
} Stretch;

INLINE Stretch stretch(const real *q, const real *q_var, real noise_var, const real *s, const real *s_var, int64_t m,
                       int parts, int per_entry) {
    double gradient = 0, curvature = 1, firmness = 0, power = 0;
    EACH_TILE(tile, m) {
        vec gradients = {0}, curvatures = {0}, firmnesses = {0}, powers = {0};
        EACH_VECTOR(at, tile, m) {
            bits live = inside(at, m);
            vec var = (per_entry ? load(q_var, at, m) : splat(q_var[0])) + noise_var, size = var;
            vec firm = only(live, load(s_var, at, m)), slope = -var * firm;
            for (int part = 0; part < parts; part++) {
                vec mean = load_part(q, at, m, parts, part), score = load_part(s, at, m, parts, part);
                size += mean * mean;
                slope += score * (mean + var * score);
            }
            gradients += only(live, slope), curvatures += firm * size;
            firmnesses += firm, powers += only(live, size);
        }
        gradient += add_lanes(gradients), curvature += add_lanes(curvatures);
        firmness += add_lanes(firmnesses), power += add_lanes(powers);
    }
    real taken = (real)(curvature / (firmness * power / m + 1));
    real step = (real)(gradient / curvature) * larger(1 - taken, 0);
    return (Stretch){step, (real)gradient, (real)curvature, (real)firmness, (real)(power / m), taken};
}

/* `Prior.scale_step` in priors/_base.py. */
static real shrink(const real *r, const real *r_var, const real *x, const real *x_var, int64_t n, int parts,
                   int per_entry) {
    double freedom = 0, fit = 0;
    EACH_TILE(tile, n) {
        vec freedoms = {0}, fits = {0};
        EACH_VECTOR(at, tile, n) {
            vec precision = only(inside(at, n), 1 / (per_entry ? load(r_var, at, n) : splat(r_var[0])));
            freedoms += load(x_var, at, n) * precision;
            for (int part = 0; part < parts; part++) {
                vec mean = load_part(x, at, n, parts, part);
                fits += mean * (load_part(r, at, n, parts, part) - mean) * precision;
            }
        }
        freedom += add_lanes(freedoms), fit += add_lanes(fits);
    }
    return bounded((real)((freedom - fit) / (2 * freedom + 1)));
}

/* `Layer._estimate_channel`. */
INLINE void estimate_channel(const Gamp *g, int64_t signal, Estimates new, int parts) {
    const Estimates old = estimates_of(&g->channel, signal, parts);
    const real step = step_of(g, signal, g->update_step);
    if (!g->channel.holds_noise)
        new.noise_var = clamp(new.noise_var, old.noise_var / 8, LOUDEST_NOISE * g->expected_power[signal]);
    new.noise_var = blend(old.noise_var, new.noise_var, step);
    new.fault_rate = blend(old.fault_rate, new.fault_rate, step);
    for (int part = 0; part < parts; part++) new.offset[part] = blend(old.offset[part], new.offset[part], step);
    keep_estimates(&g->channel, signal, parts, new);
}

/* The output nonlinear update and the output parameters. The operands are the damped s, and τs. */
INLINE void measure_in(const Gamp *g, int64_t signal, int64_t slot, vec *scratch, int parts, int per_entry) {
    const int64_t m = g->channel.m;
    const real *q = g->q + signal * m * parts, *q_var = g->q_var + signal * (per_entry ? m : 1);
    real *restrict s = take(&scratch, m * parts);
    real *restrict s_var = per_entry ? g->operand_var + slot * m : take(&scratch, m);
    const real ceiling = larger(PATIENCE / (real)++g->iterations[signal], LOWEST_CEILING); /* `cap_damping` */
    if (g->adapts && g->stops) g->damping[signal] = smaller(g->damping[signal], ceiling);
    const real step = step_of(g, signal, g->step);

    Estimates proposal;
    if (g->taken) { /* a gap is a measurement with endless noise */
        const real *taken = g->taken + signal * m, endless = ENDLESS * g->expected_power[signal];
        real *var = take(&scratch, m);
        for (int64_t i = 0; i < m; i++) var[i] = q_var[i * per_entry] + endless * (1 - taken[i]);
        proposal = channel_pass(&g->channel, signal, parts, 1, q, var, s, s_var, scratch);
        for (int64_t i = 0; i < m; i++) s_var[i] *= taken[i];
        for (int64_t i = 0; i < m * parts; i++) s[i] *= taken[i / parts];
    } else {
        proposal = channel_pass(&g->channel, signal, parts, per_entry, q, q_var, s, s_var, scratch);
    }
    if (g->estimates && g->anchor == MEASUREMENTS) {
        real noise_var = g->channel.holds_noise ? 0 : g->channel.noise_var[signal];
        g->carried[2 * signal] = bounded(stretch(q, q_var, noise_var, s, s_var, m, parts, per_entry).step);
    }
    if (g->estimates) estimate_channel(g, signal, proposal, parts);

    real *restrict damped = g->s + signal * m * parts, *restrict operand = g->operand + slot * m * parts;
    for (int64_t i = 0; i < m * parts; i++) operand[i] = damped[i] = blend(damped[i], s[i], step);
    if (!per_entry) {
        real precision = mean_of(s_var, m) * (real)((double)m / g->prior.n);
        g->precision[signal] = blend(g->precision[signal], precision, step);
    }
}

/* `rescaled` in _posing/scale.py. */
INLINE void rescale_channel(const Gamp *g, int64_t signal, real k, int parts) {
    if (!g->channel.holds_noise) g->channel.noise_var[signal] = smaller(g->channel.noise_var[signal] * k * k, LARGEST);
    for (int part = 0; part < parts * !g->holds_offset; part++) g->channel.offset[signal * parts + part] *= k;
}

/* Take the step from x to `new` times k, and adapt the damping to it: `Layer._advance`. */
INLINE void advance(const Gamp *g, int64_t signal, const real *new, real k, real *operand, int64_t count) {
    real *x = g->x + signal * count, *change = g->change + signal * count, factor = (real)g->factor;
    double before = 0, echo = 0, now = 0;
    EACH_TILE(tile, count) {
        vec befores = {0}, echoes = {0}, nows = {0};
        EACH_VECTOR(at, tile, count) {
            vec mean = load(new, at, count) * k, last = only(inside(at, count), load(change, at, count));
            vec step = only(inside(at, count), mean - load(x, at, count));
            befores += last * last, echoes += last * step, nows += step * step;
            store(x, at, count, mean), store(operand, at, count, mean * factor), store(change, at, count, step);
        }
        before += add_lanes(befores), echo += add_lanes(echoes), now += add_lanes(nows);
    }
    const real size = larger((real)before, TINY);
    real adapted = g->damping[signal] * clamp(R(1.4) + (real)echo / size, R(0.5), R(1.1));
    g->damping[signal] = g->adapts ? clamp(adapted, (real)g->least_damping, 1) : (real)g->step;
    g->pace[signal] = g->adapts ? MATH(sqrt)((real)now / size) : 1;
    g->carried[2 * signal] = (real)now / (real)g->prior.n;
}

/* The input linear update, from Aᴴ·s. Until x and τx take their places, r stands among the operands,
 * and τr too if it differs between the entries. */
INLINE void spread_back(const Gamp *g, int64_t signal, int64_t slot, real *restrict r_var, int parts, int per_entry) {
    const int64_t n = g->prior.n, count = n * parts, variances = per_entry ? n : 1;
    const real step = step_of(g, signal, g->step), least = LEAST_PRECISION / g->expected_power[signal];
    const real *restrict pull = g->product + slot * count, *restrict x = g->x + signal * count;
    real *restrict mean = g->mean + signal * count, *restrict precision = g->precision + signal * variances;
    real *restrict r = g->operand + slot * count, factor = (real)g->factor;
    if (per_entry)
        for (int64_t i = 0; i < n; i++) precision[i] = blend(precision[i], g->product_var[slot * n + i], step);
    for (int64_t i = 0; i < variances; i++) r_var[i] = 1 / larger(precision[i], least);
    for (int64_t i = 0; i < count; i++) mean[i] = blend(mean[i], x[i], step);
    for (int64_t i = 0; i < n; i++)
        for (int part = 0; part < parts; part++)
            r[i * parts + part] = mean[i * parts + part] + r_var[i * per_entry] * (factor * pull[i * parts + part]);
}

/* Correct the scale of the `new` x, and make it the state. It returns the factor. */
INLINE real settle(const Gamp *g, int64_t signal, int64_t slot, const real *new, const real *r_var, int parts,
                   int per_entry) {
    const int64_t n = g->prior.n, count = n * parts, variances = per_entry ? n : 1;
    const real step = step_of(g, signal, g->step), expected = g->expected_power[signal];
    const real *r = g->operand + slot * count;
    real *restrict mean = g->mean + signal * count, *restrict precision = g->precision + signal * variances;
    real *restrict x_var = g->x_var + signal * n;

    /* `Layer._rescale`. */
    const real error = mean_of(x_var, n), power = dot(new, new, count) / (real)n + error;
    real k = 1;
    if (g->anchor == NOTHING)
        k = clamp(MATH(sqrt)(expected / power), LEAST_FACTOR, MOST_FACTOR);
    else if (g->estimates && g->anchor == MEASUREMENTS)
        k = MATH(exp)(g->carried[2 * signal] * step);
    else if (g->estimates && g->anchor == WIDTHS)
        k = MATH(exp)(shrink(r, r_var, new, x_var, n, parts, per_entry) * step);
    rescale_channel(g, signal, k, parts);
    for (int64_t i = 0; i < n; i++) x_var[i] *= k * k;
    for (int64_t i = 0; i < count; i++) mean[i] *= k;
    for (int64_t i = 0; i < variances; i++) precision[i] /= k * k;
    g->power[signal] = power * k * k;
    g->carried[2 * signal + 1] = k;

    advance(g, signal, new, k, g->operand + slot * count, count);
    g->last_variances[2 * signal] = g->variances[2 * signal];
    g->variances[2 * signal] = error * k * k;
    if (per_entry) {
        const real floor = floor_of(g, signal);
        for (int64_t i = 0; i < n; i++) g->operand_var[slot * n + i] = x_var[i] + floor;
    }
    return k;
}

INLINE int64_t slot_of(const Gamp *g, int64_t k) { return g->packs ? k : g->running[k]; }

/* From Aᴴ·s: the input updates, the input parameters and the scale, for `count` running signals from
 * the `first`. The operands are x and τx. */
INLINE void denoise_in(const Gamp *g, int64_t first, int count, vec *scratch, int parts, int per_entry) {
    const Mixture *prior = &g->prior;
    Group group = {.count = count, .parts = parts, .per_entry = per_entry && prior->n > 1};
    real *new = take(&scratch, prior->n * parts), r_vars[LANES];
    vec step = {0}, k = splat(1);
    EACH_LANE(lane) {
        const int64_t own = fewer(lane, count - 1), signal = g->running[first + own], slot = slot_of(g, first + own);
        real *r_var = per_entry ? g->operand_var + slot * prior->n : &r_vars[own];
        if (lane < count) spread_back(g, signal, slot, r_var, parts, per_entry);
        group.signal[lane] = signal, group.r[lane] = g->operand + slot * prior->n * parts, group.r_var[lane] = r_var;
        step[lane] = step_of(g, signal, g->update_step);
    }
    Candidate *candidates = load_candidates(prior, &prior->estimates, &group, scratch);
    if (g->estimates) update(prior, &group, candidates, step);
    prepare(prior, &group, candidates);
    for (int lane = 0; lane < count; lane++) {
        posterior(prior, &group, candidates, lane, new, g->x_var + group.signal[lane] * prior->n);
        k[lane] = settle(g, group.signal[lane], slot_of(g, first + lane), new, group.r_var[lane], parts, per_entry);
    }
    EACH_CANDIDATE(candidate) EACH_FIT(fit, prior->components * g->scale_free) {
        fit->is.mean[0] *= k, fit->is.mean[1] *= k;
        fit->is.variance *= k * k;
    }
    keep_candidates(prior, &group, candidates);
}

INLINE int is_final(const Gamp *g, int64_t signal) { return g->iterations[signal] >= g->most_iterations; }

/* `convergence_status` in _state.py. */
INLINE Status assess(const Gamp *g, int64_t signal) {
    const real change = g->carried[2 * signal], error = g->variances[2 * signal], power = g->power[signal];
    const real damping = g->damping[signal], expected = g->expected_power[signal], tol = (real)g->tol;
    const real *now = g->variances + 2 * signal, *last = g->last_variances + 2 * signal;
    const real most = MATH(exp)(STEADY * damping), growth[2] = {now[0] / last[0], now[1] / last[1]};
    int steady = larger(growth[0], growth[1]) < most && smaller(growth[0], growth[1]) * most > 1;
    real haste = larger((1 - g->pace[signal]) * damping * (real)steady / (1 - SLOW_PACE), 1);
    steady |= error < R(0.1) * power;
    int rounding = change < (real)(g->resolution * g->resolution) * (power - error) && tol > 0;
    real resolved = (error + floor_of(g, signal)) * square(haste);
    int converged = (steady && change < tol * square(damping) * resolved) || rounding;
    int failed = change > power || g->variances[2 * signal + 1] > LOUDEST_NOISE / 2 * expected;
    if (!(power < RUNAWAY * expected) || (failed && (is_final(g, signal) || converged))) return DIVERGED;
    return converged ? CONVERGED : MAX_ITERATIONS;
}

/* From A·x: the output linear update, and whether to stop. */
INLINE void predict_in(const Gamp *g, int64_t signal, int64_t slot, int parts, int per_entry) {
    const int64_t m = g->channel.m, variances = per_entry ? m : 1;
    const real floor = floor_of(g, signal), shrinkage = 1 / g->carried[2 * signal + 1];
    const real *restrict z = g->product + slot * m * parts;
    real *restrict q = g->q + signal * m * parts, *restrict s = g->s + signal * m * parts;
    real *restrict q_var = g->q_var + signal * variances;
    for (int64_t i = 0; i < variances; i++)
        q_var[i] = (per_entry ? g->product_var[slot * m + i] : g->variances[2 * signal] + floor) + LEAST_GAIN * floor;
    const real usual = q_var[0];
    for (int64_t i = 0; i < m; i++) {
        for (int part = 0; part < parts; part++) {
            int64_t k = i * parts + part;
            s[k] *= shrinkage;
            q[k] = z[k] - (per_entry ? q_var[i] : usual) * s[k];
        }
    }
    const real var = (per_entry ? mean_of(q_var, m) : usual) + g->channel.noise_var[signal];
    g->last_variances[2 * signal + 1] = g->variances[2 * signal + 1];
    g->variances[2 * signal + 1] = var;
    if (g->stops) g->status[signal] = assess(g, signal);
}
