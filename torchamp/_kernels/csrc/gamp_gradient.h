/* The backward pass of gamp.h, for one τq and one τr, a fixed damping and no gaps.
 *
 * It runs in two calls. The first is given Aᴴ times the gradient in q, and the second A times that
 * in the iteration's first product. A damped value is old + step·(new − old), so the gradient in
 * the logarithm of the step is the value's own gradient times the distance that it moved.
 */
#pragma once

#include "channel_gradient.h"
#include "gamp.h"
#include "mixture_update_gradient.h"

static int64_t gamp_gradient_scratch(const Gamp *g) {
    const int64_t parts = g->batch.parts, m = vectors_for(g->channel.m), n = vectors_for(g->prior.n);
    return gamp_scratch(g) + 3 * (parts + 1) * m + 3 * LANES * parts * n;
}

INLINE vec inner_of(const Component *one, const Component *other) {
    return one->mass * other->mass + one->variance * other->variance + one->mean[0] * other->mean[0] + one->mean[1] * other->mean[1];
}

INLINE void scale_component(Component *c, vec mass, vec mean, vec variance) {
    c->mass *= mass, c->mean[0] *= mean, c->mean[1] *= mean, c->variance *= variance;
}

/* Undo `predict_in` and `settle`. `by_log_k` is what the prior's estimates give. It writes the
 * denoiser's x, and leaves the gradients in what the denoiser returned. */
INLINE void settle_gradient(const Gamp *g, int64_t signal, real by_log_k, real *restrict denoised) {
    const int64_t parts = g->batch.parts, n = g->prior.n, count = n * parts, rows = g->channel.m * parts;
    const real k = g->carried[2 * signal + 1], inverse = 1 / k, factor = (real)g->factor, q_var = g->q_var[signal];
    const real *restrict x = g->x + signal * count, *restrict s = g->s + signal * rows, *restrict by_q = g->by.q + signal * rows;
    const real *restrict by_change = g->by.change + signal * count, *restrict product = g->product + signal * count;
    real *restrict by_x = g->by.x + signal * count, *restrict by_x_var = g->by.x_var + signal * n;
    real *restrict by_s = g->by.s + signal * rows, *restrict by_mean = g->by.mean + signal * count;

    const real by_q_var = g->by.q_var[signal] - dot(by_q, s, rows), power = g->power[signal];
    real by_power = g->by.power[signal] + by_q_var * (1 + LEAST_GAIN) * (real)(g->finest * g->finest);
    for (int64_t i = 0; i < rows; i++) by_s[i] = (by_s[i] - q_var * by_q[i]) * inverse;
    for (int64_t i = 0; i < count; i++) by_x[i] += factor * product[i] + by_change[i];
    for (int64_t i = 0; i < n; i++) by_x_var[i] += by_q_var / (real)n;

    by_log_k += dot(by_x, x, count) + dot(by_mean, g->mean + signal * count, count) - k * dot(by_s, s, rows);
    by_log_k += 2 * (dot(by_x_var, g->x_var + signal * n, n) + by_power * power - g->by.precision[signal] * g->precision[signal]);
    if (!g->channel.holds_noise) {
        by_log_k += 2 * g->by.noise_var[signal] * g->channel.noise_var[signal];
        g->by.noise_var[signal] *= k * k;
    }
    for (int64_t i = signal * parts; i < (signal + 1) * parts && !g->holds_offset; i++) {
        by_log_k += g->by.offset[i] * g->channel.offset[i];
        g->by.offset[i] *= k;
    }
    if (g->anchor == NOTHING && k > LEAST_FACTOR && k < MOST_FACTOR) by_power -= by_log_k / (2 * power);
    if (g->anchor == MEASUREMENTS && g->estimates) {
        g->by_steps[3 * signal] += by_log_k * MATH(log)(k);
        g->by_steps[3 * signal + 2] = g->detaches ? 0 : by_log_k * (real)g->step;
    }

    const real by_square = by_power / (real)n;
    for (int64_t i = 0; i < count; i++) {
        denoised[i] = x[i] * inverse;
        by_x[i] = (by_x[i] + 2 * by_square * x[i]) * k;
        by_mean[i] *= k;
    }
    for (int64_t i = 0; i < n; i++) by_x_var[i] = (by_x_var[i] + by_square) * k * k;
    g->by.precision[signal] *= inverse * inverse;
}

/* Undo `spread_back`, from the gradient in r that stands among the operands. It leaves there the
 * gradient in the product. */
INLINE void spread_gradient(const Gamp *g, int64_t signal, real r_var, real by_r_var) {
    const int64_t n = g->prior.n, count = n * g->batch.parts;
    const real step = (real)g->step, factor = (real)g->factor, k = g->carried[2 * signal + 1];
    real *restrict by_r = g->operand + signal * count, *restrict by_mean = g->by.mean + signal * count;
    real *restrict by_x = g->by.x + signal * count, *restrict by_change = g->by.change + signal * count;
    const real precision = g->precision[signal] * k * k;
    by_r_var += factor * dot(by_r, g->pull + signal * count, count);
    if (precision > LEAST_PRECISION / g->expected_power[signal]) g->by.precision[signal] -= by_r_var * r_var * r_var;
    for (int64_t i = 0; i < count; i++) by_mean[i] += by_r[i], by_r[i] *= r_var * factor;
    const real moved = dot(by_mean, g->before.x + signal * count, count) - dot(by_mean, g->before.mean + signal * count, count);
    g->by_steps[3 * signal] += step * (moved + g->by.damping[signal]) + g->by.precision[signal] * (precision - g->before.precision[signal]);
    for (int64_t i = 0; i < count; i++) by_x[i] = step * by_mean[i] - by_change[i], by_mean[i] *= 1 - step;
}

/* Undo the damped `update`, for candidates that hold its result. */
static void estimate_gradient(const Gamp *g, const Group *group, Candidate *candidates, const RowGradient *rows) {
    const Mixture *prior = &g->prior;
    const vec step = splat((real)g->update_step);
    vec by_log_step = {0};
    keep_gradients(prior, &g->by.prior, group, candidates);
    EACH_CANDIDATE(candidate) {
        candidate->chance = candidate->belief;
        EACH_FIT(fit, prior->components) fit->was = fit->is;
    }
    load_candidates(prior, &g->before.prior, group, (vec *)candidates);
    EACH_CANDIDATE(candidate) {
        by_log_step += candidate->by_belief * (candidate->chance - candidate->belief);
        EACH_FIT(fit, prior->components) by_log_step += inner_of(&fit->by.is, &fit->was) - inner_of(&fit->by.is, &fit->is);
        const vec through = g->detaches ? splat(0) : step;
        candidate->by_belief *= through;
        EACH_FIT(fit, prior->components) scale_component(&fit->by.is, through, through, through);
    }
    if (!g->detaches) update_gradient(prior, group, candidates, rows);
    int64_t place = 0;
    EACH_CANDIDATE(candidate) {
        candidate->by_belief += (1 - step) * gather(group, g->by.prior.belief, prior->candidates, candidate - candidates);
        EACH_FIT(fit, prior->components) {
            const Component by = load_component(prior, &g->by.prior, group, place++);
            fit->by.is.mass += (1 - step) * by.mass, fit->by.is.variance += (1 - step) * by.variance;
            EACH_PART(part) fit->by.is.mean[part] += (1 - step) * by.mean[part];
        }
    }
    for (int lane = 0; lane < group->count; lane++) g->by_steps[3 * group->signal[lane] + 1] += by_log_step[lane];
}

static void denoise_gradient(const Gamp *g, int64_t first, int count, vec *scratch) {
    const Mixture *prior = &g->prior;
    const int64_t n = prior->n, width = n * g->batch.parts;
    Group group = {.count = count, .parts = (int)g->batch.parts};
    RowGradient rows[LANES] = {{0}};
    real r_vars[LANES], by_r_vars[LANES] = {0}, *rs[LANES], *xs[LANES];
    vec k = splat(1), by_log_k = {0};
    EACH_LANE(lane) {
        const int64_t own = fewer(lane, count - 1), signal = group.signal[lane] = first + own;
        rs[lane] = take(&scratch, width), xs[lane] = take(&scratch, width);
        k[lane] = g->carried[2 * signal + 1];
        r_vars[lane] = 1 / larger(g->precision[signal] * square(k[lane]), LEAST_PRECISION / g->expected_power[signal]);
        group.r[lane] = rs[own], group.r_var[lane] = &r_vars[own];
    }
    Candidate *candidates = load_candidates(prior, &prior->estimates, &group, scratch);
    load_gradients(prior, &g->by.prior, &group, candidates);
    EACH_CANDIDATE(candidate) EACH_FIT(fit, prior->components * g->scale_free) {
        by_log_k += 2 * fit->by.is.variance * fit->is.variance;
        EACH_PART(part) by_log_k += fit->by.is.mean[part] * fit->is.mean[part];
        scale_component(&fit->is, splat(1), 1 / k, 1 / (k * k));
        scale_component(&fit->by.is, splat(1), k, k * k);
    }
    for (int lane = 0; lane < count; lane++) {
        const int64_t signal = first + lane, at = signal * width;
        const real inverse = 1 / k[lane], gain = r_vars[lane] * (real)g->factor;
        for (int64_t i = 0; i < width; i++) rs[lane][i] = g->mean[at + i] * inverse + gain * g->pull[at + i];
        memset(g->operand + at, 0, width * sizeof(real));
        settle_gradient(g, signal, by_log_k[lane], xs[lane]);
        rows[lane] = (RowGradient){xs[lane], g->by.x + at, g->by.x_var + signal * n, g->operand + at, &by_r_vars[lane]};
    }
    posterior_gradient(prior, &group, candidates, rows);
    if (g->estimates && !holds_all(prior)) estimate_gradient(g, &group, candidates, rows);
    keep_gradients(prior, &g->by.prior, &group, candidates);
    for (int lane = 0; lane < count; lane++) spread_gradient(g, first + lane, r_vars[lane], by_r_vars[lane]);
}

/* Undo `stretch`. It adds to the gradients in s and τs, writes that in q, and returns that in the variance. */
static real stretch_gradient(const ChannelGradient *w, real noise_var, const real *s, const real *s_var, real by_step,
                             real *by_s, real *by_s_var, real *by_q, int64_t m, int parts) {
    const Stretch is = stretch(w->q, w->q_var, noise_var, s, s_var, m, parts, 0);
    const real var = w->q_var[0] + noise_var, by_free = by_step * (is.taken < 1 && bounded(is.step) == is.step);
    const real by_gradient = by_free * (1 - is.taken) / is.curvature, by_curvature = -by_free * is.gradient / square(is.curvature);
    const real by_divisor = by_free * is.gradient / is.curvature * square(is.taken) / is.curvature;
    const real by_size = by_divisor * is.firmness / (real)m; /* through the power */
    for (int64_t i = 0; i < m; i++) {
        real size = var;
        for (int64_t j = i * parts; j < (i + 1) * parts; j++) {
            size += square(w->q[j]);
            by_s[j] += by_gradient * (w->q[j] + 2 * var * s[j]);
            by_q[j] = by_gradient * s[j] + 2 * (by_curvature * s_var[i] + by_size) * w->q[j];
        }
        by_s_var[i] += by_curvature * size - by_gradient * var + by_divisor * is.power;
    }
    return by_gradient * (dot(s, s, m * parts) - is.firmness) + (by_curvature + by_divisor) * is.firmness;
}

/* Undo `measure_in`. */
static void measure_gradient(const Gamp *g, int64_t signal, vec *scratch) {
    const int parts = (int)g->batch.parts;
    const int64_t m = g->channel.m, rows = m * parts;
    const real step = (real)g->step, k = g->carried[2 * signal + 1], old_noise = g->before.noise_var[signal];
    Channel channel = g->channel;
    channel.noise_var = g->before.noise_var;

    real *restrict by_s = take(&scratch, rows), *restrict by_s_var = take(&scratch, m), *restrict by_damped = g->by.s + signal * rows;
    const real *restrict product = g->product + signal * rows, *restrict damped = g->s + signal * rows;
    const real *restrict old = g->before.s + signal * rows, by_each = step * g->by.precision[signal] / (real)g->prior.n;
    real *restrict moved = take(&scratch, rows);
    for (int64_t i = 0; i < rows; i++) by_damped[i] += product[i], moved[i] = k * damped[i] - old[i];
    g->by_steps[3 * signal] += dot(by_damped, moved, rows);
    for (int64_t i = 0; i < rows; i++) by_s[i] = step * by_damped[i], by_damped[i] *= 1 - step;
    for (int64_t i = 0; i < m; i++) by_s_var[i] = by_each;
    g->by.precision[signal] *= 1 - step;

    ChannelGradient w = {
        .q = g->before.q + signal * rows,
        .q_var = g->before.q_var + signal,
        .by_s = by_s,
        .by_s_var = by_s_var,
        .by_q = g->by.q + signal * rows,
        .by_q_var = g->by.q_var + signal,
    };
    real by_noise = g->by.noise_var[signal], by_scale_step = g->by_steps[3 * signal + 2], by_var = 0;
    if (g->estimates && !channel.holds_noise) {
        g->by_steps[3 * signal + 1] += by_noise * (g->channel.noise_var[signal] / (k * k) - old_noise);
        w.by_noise_var = g->detaches ? 0 : (real)g->update_step * by_noise;
        by_noise *= 1 - (real)g->update_step;
    }
    real *s = take(&scratch, rows), *s_var = take(&scratch, m), *by_q = moved;
    if (w.by_noise_var != 0 || by_scale_step != 0) w.new = channel_pass(&channel, signal, parts, 0, w.q, w.q_var, s, s_var, scratch);
    if (w.new.noise_var < old_noise / 8) by_noise += w.by_noise_var / 8;
    if (w.new.noise_var < old_noise / 8 || w.new.noise_var > LOUDEST_NOISE * g->expected_power[signal]) w.by_noise_var = 0;
    if (by_scale_step != 0)
        by_var = stretch_gradient(&w, channel.holds_noise ? 0 : old_noise, s, s_var, by_scale_step, by_s, by_s_var, by_q, m, parts);
    g->by.noise_var[signal] = by_noise + channel_gradient(&channel, signal, parts, 0, &w) + (channel.holds_noise ? 0 : by_var);
    w.by_q_var[0] += by_var;
    for (int64_t i = 0; i < rows && by_scale_step != 0; i++) w.by_q[i] += by_q[i];
}
