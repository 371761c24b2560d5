/* The backward pass of channel.h, for a channel that estimates neither faults nor an offset.
 *
 * A name that starts with `by` is the gradient of the loss in the rest of that name. Nothing is kept
 * from the forward pass, since a score costs less to compute again than to fetch from memory.
 */
#pragma once

#include "channel.h"

/* One signal's rows. Those from `by_q` on are written. */
typedef struct {
    const real *q, *q_var, *by_s, *by_s_var;
    real by_noise_var;
    Estimates new; /* of the forward pass; needed only if `by_noise_var` is not zero */
    real *by_q, *by_q_var, *by_first, *by_second;
} ChannelGradient;

/* A score, and the gradient in the arguments that gave it. `by_scale` is that in log(1/σ). */
typedef struct {
    Score score;
    vec by_q, by_first, by_second, by_scale;
} ScoreGradient;

typedef struct {
    vec by_near, by_width;
} BinGradient;

INLINE BinGradient wide_gradient(vec near, vec width, Score by) {
    const Tails t = tails(near, width);
    const vec odds = t.odds, rate = odds * (1 + odds), first = t.first.curvature, second = t.second.curvature;
    vec by_odds = by.curvature * (first - second + (1 + 2 * odds) * t.gap * t.gap) - by.slope * t.gap +
                  by.scale_curvature * (t.scale - t.far_scale + (1 + 2 * odds) * t.scale_gap * t.scale_gap);
    vec by_gap = 2 * by.curvature * rate * t.gap - by.slope * odds;
    vec by_scale_gap = 2 * by.scale_curvature * rate * t.scale_gap;
    vec by_near = (1 + odds) * (by.scale_curvature * near * (2 * first - near * t.first.bend) - by.curvature * t.first.bend);
    vec by_far = odds * (by.curvature * t.second.bend - by.scale_curvature * t.far * (2 * second - t.far * t.second.bend));
    by_near += (by.slope - by_gap) * first - by_scale_gap * (t.first.ratio + near * first);
    by_far += by_gap * second + by_scale_gap * (t.second.ratio + t.far * second);
    return (BinGradient){by_near + by_far - by_odds * rate * t.gap, by_far - by_odds * rate * t.second.ratio};
}

INLINE BinGradient narrow_gradient(vec near, vec width, Score by) {
    const Score score = narrow_interval(near, width);
    const vec centre = near + R(0.5) * width, half2 = R(0.25) * width * width, tilt2 = centre * centre * half2;
    const vec spread = half2 * (R(1. / 3) - R(2. / 45) * half2);
    vec by_mean = by.slope + 2 * by.scale_curvature * score.slope * (4 * score.curvature - 3);
    vec by_var = by.scale_curvature * (1 - 4 * score.slope * score.slope) - by.curvature;
    vec by_product = by_mean * centre * R(1. / 45) - by_var * R(1. / 15); /* of half2 and tilt2 */
    vec by_centre = by_mean * (1 - spread + half2 * tilt2 * R(1. / 45)) + 2 * by_product * centre * half2 * half2;
    vec by_half2 = (by_var - by_mean * centre) * (R(1. / 3) - R(4. / 45) * half2) + 2 * by_product * tilt2;
    return (BinGradient){by_centre, R(0.5) * (by_centre + by_half2 * width)};
}

/* In the next three, the loss also has the term `by_square`·slope². */

static ScoreGradient bin_gradient(vec lower, vec upper, vec q, vec precision, Score by, vec by_square) {
    const Score score = score_bin(lower, upper, q, precision, 1);
    const bits upward = (bits)(lower - q > q - upper);
    const vec sign = choose(upward, splat(1), splat(-1));
    const vec near = at_least(choose(upward, lower - q, q - upper) * precision, splat(-FAR));
    const vec width = at_most((upper - lower) * precision, splat(2 * FAR));
    const bits narrow = is_narrow(near, width);
    by.slope = (by.slope + 2 * by_square * score.slope) * sign;
    BinGradient bin = wide_gradient(near, width, by);
    if (any_lane(narrow)) {
        BinGradient series = narrow_gradient(near, width, by);
        bin = (BinGradient){choose(narrow, series.by_near, bin.by_near), choose(narrow, series.by_width, bin.by_width)};
    }
    const vec by_near = only((bits)(near > -FAR), bin.by_near), by_width = only((bits)(width < 2 * FAR), bin.by_width);
    return (ScoreGradient){
        score,
        -sign * by_near * precision,
        (only(upward, by_near) - by_width) * precision,
        (by_width - only(~upward, by_near)) * precision,
        by_near * near + by_width * width,
    };
}

INLINE ScoreGradient sign_gradient(vec threshold, vec sign, vec q, vec precision, Score by, vec by_square, int with_flips) {
    const vec c = sign * (q - threshold) * precision;
    const Tail t = tail(c);
    const Score own = score_sign(sign, q - threshold, precision);
    by.slope += 2 * by_square * own.slope;
    vec by_c = (by.curvature + by.scale_curvature * c * c) * t.bend + (2 * by.scale_curvature * c - by.slope * sign) * t.curvature;
    by_c = only((bits)(c < MATH(sqrt)(R(-2 * LN2) * EXP_FLOOR)), by_c); /* beyond this the density is at its floor */
    vec by_sign = {0};
    if (with_flips) { /* see `OneBit.score` */
        const Score other = score_sign(-sign, q - threshold, precision);
        by_sign = by.slope * (own.slope - other.slope) + by.curvature * (own.curvature - other.curvature) +
                  by.scale_curvature * (own.scale_curvature - other.scale_curvature);
    }
    return (ScoreGradient){own, by_c * sign * precision, -by_c * sign * precision, R(0.5) * sign * by_sign, by_c * c};
}

INLINE ScoreGradient analogue_gradient(vec y, vec q, vec precision, Score by, vec by_square) {
    const Score score = score_analogue(y, q, precision, 1);
    const vec by_residual = by.slope + 2 * (by.scale_curvature + by_square) * score.slope;
    return (ScoreGradient){score, -by_residual * precision, by_residual * precision, splat(0), by_residual * score.slope};
}

/* The gradient in the old noise variance alone, and in the fields of `Estimates` that gave the new. */
static Estimates newton_gradient(const Channel *channel, Estimates new, real by_new) {
    if (channel->holds_noise || by_new == 0) return (Estimates){.noise_var = by_new};
    if (new.noise_var <= 0) return (Estimates){0};
    const real step = new.gradient / (new.curvature + 1), growth = clamp(1 + step, LEAST_GROWTH, MOST_GROWTH);
    const int is_free = growth > LEAST_GROWTH && growth < MOST_GROWTH && new.gradient != 0;
    const real by_gradient = is_free ? -2 * by_new * new.usual_var / (growth * growth * growth * (new.curvature + 1)) : 0;
    return (Estimates){
        .noise_var = by_new,
        .usual_var = by_new * (1 / square(growth) - 1),
        .gradient = by_gradient,
        .curvature = -by_gradient * step,
    };
}

INLINE real channel_gradient_in(const Channel *channel, int64_t signal, const ChannelGradient *rows, ChannelKind kind,
                                int parts, int per_entry) {
    const ChannelGradient w = *rows;
    const int64_t m = channel->m;
    const real *first = channel->first ? channel->first + signal * m * parts : 0, *second = channel->second + signal * m * parts;
    const real noise_var = channel->noise_var[signal], share = R(1) / parts;
    const Estimates by_sums = newton_gradient(channel, w.new, w.by_noise_var);
    /* Where the variances differ, their harmonic mean also weighs the measurements in those sums. */
    const real by_weights = by_sums.gradient * w.new.gradient + 2 * by_sums.curvature * w.new.curvature;
    const real by_usual = by_sums.usual_var + (by_weights != 0 ? by_weights / w.new.usual_var : 0);
    const vec usual = splat(1 / MATH(sqrt)((w.q_var[0] + noise_var) * share));
    double by_var = per_entry ? 0 : by_sums.usual_var;
    EACH_TILE(tile, m) {
        vec by_vars = {0};
        EACH_VECTOR(at, tile, m) {
            const vec precision = per_entry ? 1 / root((load(w.q_var, at, m) + noise_var) * share) : usual;
            const vec inverse_var = precision * precision * share, weight = per_entry ? w.new.usual_var * inverse_var : splat(1);
            const vec by_curvature = load(w.by_s_var, at, m) * inverse_var * share, by_gradient = by_sums.gradient * weight;
            vec by_q[2], by_first[2], by_second[2], by_log_var = {0};
            for (int part = 0; part < parts; part++) {
                const vec q = load_part(w.q, at, m, parts, part), one = first ? load_part(first, at, m, parts, part) : splat(0);
                const vec other = load_part(second, at, m, parts, part);
                const vec by_slope = load_part(w.by_s, at, m, parts, part) * precision * share;
                const Score by = {by_slope, by_curvature + by_gradient, by_sums.curvature * weight * weight, splat(0)};
                const ScoreGradient g = kind == ANALOGUE ? analogue_gradient(one, q, precision, by, -by_gradient)
                                        : kind == SIGNS  ? sign_gradient(one, other, q, precision, by, -by_gradient, !!w.by_second)
                                                         : bin_gradient(one, other, q, precision, by, -by_gradient);
                by_q[part] = g.by_q, by_first[part] = g.by_first, by_second[part] = g.by_second;
                by_log_var -= R(0.5) * (g.by_scale + by_slope * g.score.slope) + by_curvature * g.score.curvature;
                if (per_entry)
                    by_log_var -= by_gradient * (g.score.curvature - g.score.slope * g.score.slope) +
                                  2 * by.scale_curvature * g.score.scale_curvature;
            }
            vec by_own = by_log_var * inverse_var;
            if (per_entry) store(w.by_q_var, at, m, by_own += by_usual / (real)m * weight * weight);
            by_vars += only(inside(at, m), by_own);
            store_parts(w.by_q, at, m, parts, by_q);
            if (w.by_first) store_parts(w.by_first, at, m, parts, by_first);
            if (w.by_second) store_parts(w.by_second, at, m, parts, by_second);
        }
        by_var += add_lanes(by_vars);
    }
    if (!per_entry) w.by_q_var[0] = (real)by_var;
    return by_sums.noise_var + (real)by_var;
}

/* Write one signal's gradients, and return that in the old noise variance. */
static real channel_gradient(const Channel *channel, int64_t signal, int parts, int per_entry, const ChannelGradient *rows) {
    switch (channel->kind) {
    case ANALOGUE: return USUALLY(channel_gradient_in, parts, per_entry, channel, signal, rows, ANALOGUE);
    case SIGNS: return USUALLY(channel_gradient_in, parts, per_entry, channel, signal, rows, SIGNS);
    default: return USUALLY(channel_gradient_in, parts, per_entry, channel, signal, rows, BINS);
    }
}
