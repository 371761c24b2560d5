/* The built-in channels, for one signal. `Channel.forward` and `Converter.infer` define the pass,
 * and the constants here have their reasons there. */
#pragma once

#include "normal.h"

#include "interface.h"

typedef enum { ANALOGUE, SIGNS, BINS } ChannelKind;

#define FAR R(30)
#define LEAST_ODDS R(1e-12)
#define UNTAKEN R(1e4)
#define RAREST R(1e-7)
#define COMMONEST R(0.9)
#define LEAST_GROWTH R(0.25)
#define MOST_GROWTH R(2)

typedef struct {
    real noise_var, fault_rate, offset[2];
    real usual_var, gradient, curvature; /* from which `newton_step` gave that noise */
} Estimates;

/* One signal's measurements and predictions, and the rows in which their scores are kept. I and Q
 * are separate measurements, and each row holds all of I's before Q's. */
typedef struct {
    const Channel *channel;
    const real *first, *second, *q;
    Estimates estimates;
    real glitch_width;
    int per_entry;
    vec *precision; /* 1/σ for each measurement, or one vector for all of them */
    vec *slope, *curvature, *scale_curvature, *odds;
} Scoring;

static int64_t channel_scratch(const Channel *channel, int64_t parts) {
    return (1 + 4 * parts) * vectors_for(channel->m);
}

INLINE Estimates estimates_of(const Channel *channel, int64_t signal, int parts) {
    Estimates estimates = {.noise_var = channel->noise_var[signal], .fault_rate = channel->fault_rate[signal]};
    for (int part = 0; part < parts; part++) estimates.offset[part] = channel->offset[signal * parts + part];
    return estimates;
}

INLINE void keep_estimates(const Channel *channel, int64_t signal, int parts, Estimates estimates) {
    channel->noise_var[signal] = estimates.noise_var;
    channel->fault_rate[signal] = estimates.fault_rate;
    for (int part = 0; part < parts; part++) channel->offset[signal * parts + part] = estimates.offset[part];
}

/* The scores of the three channels. Their `probability` is p₀(y)/g(y), the odds of being sound. */

INLINE Score score_analogue(vec y, vec q, vec precision, real width) {
    vec residual = (y - q) * precision, size = y / width;
    vec rarity = R(1.2533141373155003) * width * precision * (1 + size * size); /* √(π/2) */
    vec fit = power_of_two(R(-0.5 * LOG2E) * residual * residual, R(0.9 * (1 - EXPONENT_BIAS)));
    return (Score){residual, splat(1), 1 + residual * residual, rarity * fit};
}

INLINE Score score_sign(vec sign, vec distance, vec precision) {
    vec c = sign * distance * precision;
    Tail t = tail(c);
    return (Score){sign * t.ratio, t.curvature, c * c * t.curvature, 2 * t.probability};
}

INLINE Score score_bin(vec lower, vec upper, vec q, vec precision, real levels) {
    vec above = lower - q, below = q - upper;
    bits upward = (bits)(above > below);
    vec near = at_least(choose(upward, above, below) * precision, splat(-FAR));
    Score score = interval(near, at_most((upper - lower) * precision, splat(2 * FAR)));
    score.slope = choose(upward, score.slope, -score.slope);
    score.probability *= levels;
    return score;
}

/* Every argument after the first is a constant, so that each channel gets a loop of its own. */
INLINE void score_all(const Scoring *scoring, int parts, ChannelKind kind, int with_odds) {
    const Scoring w = *scoring;
    const int64_t m = w.channel->m, stride = vectors_for(m);
    const real levels = (real)w.channel->levels;
    for (int part = 0; part < parts; part++) {
        const real offset = w.channel->moves_offset ? w.estimates.offset[part] : 0;
        for (int64_t v = 0, at = 0; v < stride; v++, at += LANES) {
            vec q = load_part(w.q, at, m, parts, part) - offset, precision = w.precision[v * w.per_entry];
            vec first = w.first ? load_part(w.first, at, m, parts, part) : splat(0);
            vec second = kind == ANALOGUE ? first : load_part(w.second, at, m, parts, part);
            Score score = kind == ANALOGUE ? score_analogue(first, q, precision, w.glitch_width)
                          : kind == SIGNS  ? score_sign(second, q - first, precision)
                                           : score_bin(first, second, q, precision, levels);
            w.slope[part * stride + v] = score.slope;
            w.curvature[part * stride + v] = score.curvature;
            w.scale_curvature[part * stride + v] = score.scale_curvature;
            if (with_odds) w.odds[part * stride + v] = score.probability;
        }
        /* Lanes past the end of the row then add nothing to any sum. */
        int64_t last = (part + 1) * stride - 1;
        bits live = inside((stride - 1) * LANES, m);
        w.slope[last] = only(live, w.slope[last]);
        w.curvature[last] = only(live, w.curvature[last]);
        w.scale_curvature[last] = only(live, w.scale_curvature[last]);
        if (with_odds) w.odds[last] = choose(live, w.odds[last], splat(1));
    }
}

INLINE void score_by_kind(const Scoring *w, int parts, int with_odds) {
    switch (w->channel->kind) {
    case ANALOGUE: score_all(w, parts, ANALOGUE, with_odds); break;
    case SIGNS: score_all(w, parts, SIGNS, with_odds); break;
    default: score_all(w, parts, BINS, with_odds);
    }
}

/* The width of the Cauchy law of glitches: see `Gaussian.odds`. */
static real glitch_width(const real *y, int64_t count) {
    double total = 0;
    EACH_TILE(tile, count) {
        vec sum = {0};
        EACH_VECTOR(at, tile, count) sum += only(inside(at, count), root(magnitude(load(y, at, count))));
        total += add_lanes(sum);
    }
    return 4 * square((real)(total / count)) + R(1e-18);
}

/* `robust_score` and `outlier_share_step`. It returns the share of the correction (the bend) that
 * the curvature is to lose, and leaves that correction in the row of the odds. */
static real doubt(const Scoring *w, int parts, real largest_precision, real *fault_rate) {
    const int64_t m = w->channel->m, stride = vectors_for(m);
    const real wrong = (real)(1 - 1 / w->channel->levels), share = *fault_rate / wrong;
    double room = 0, bend = 0, gradient = 0, information = 0;
    for (int part = 0; part < parts; part++) EACH_TILE(tile, m) {
        vec rooms = {0}, bends = {0}, gradients = {0}, squares = {0};
        EACH_VECTOR(at, tile, m) {
            int64_t v = at / LANES, k = part * stride + v;
            vec odds = within(w->odds[k], LEAST_ODDS, 1 / LEAST_ODDS);
            vec inverse = 1 / (odds * (1 - share) + share);
            vec sound = (1 - share) * (odds - LEAST_ODDS) * inverse, slope = sound * w->slope[k];
            bits taken = (bits)(w->precision[v * w->per_entry] * UNTAKEN > largest_precision);
            vec by_share = only(taken, (1 - odds) * inverse);
            bends += w->odds[k] = slope * (w->slope[k] - slope);
            w->slope[k] = slope;
            w->curvature[k] *= sound;
            w->scale_curvature[k] *= sound;
            rooms += w->curvature[k] - R(0.5) * slope * slope;
            gradients += by_share;
            squares += by_share * by_share;
        }
        room += add_lanes(rooms), bend += add_lanes(bends);
        gradient += add_lanes(gradients), information += add_lanes(squares);
    }
    if (w->channel->moves_rate) {
        real moved = clamp(share + (real)(gradient / (information + 1)), share / 4, 4 * share);
        *fault_rate = clamp(moved, RAREST, COMMONEST) * wrong;
    }
    return smaller(larger((real)room, 0) / ((real)bend + R(1e-12)), 1);
}

/* `offset_step`, for I or for Q. */
static real offset_step(const Scoring *w, int part, real mean_var) {
    const int64_t m = w->channel->m, stride = vectors_for(m);
    double pull = 0, hold = 0;
    EACH_TILE(tile, m) {
        vec pulls = {0}, holds = {0};
        EACH_VECTOR(at, tile, m) {
            vec precision = w->precision[at / LANES * w->per_entry];
            pulls += w->slope[part * stride + at / LANES] * precision;
            holds += w->curvature[part * stride + at / LANES] * precision * precision;
        }
        pull += add_lanes(pulls), hold += add_lanes(holds);
    }
    return (real)(-pull / (hold + 1 / mean_var));
}

INLINE Estimates channel_pass_in(const Channel *channel, int64_t signal, const real *q, const real *q_var,
                                 real *s, real *s_var, vec *scratch, int parts, int per_entry) {
    const int64_t m = channel->m, stride = vectors_for(m), rows = parts * stride;
    Estimates new = estimates_of(channel, signal, parts);
    Scoring w = {
        .channel = channel,
        .first = channel->first ? channel->first + signal * m * parts : 0,
        .second = channel->second ? channel->second + signal * m * parts : 0,
        .q = q,
        .estimates = new,
        .glitch_width = 1,
        .per_entry = per_entry,
        .slope = scratch,
        .curvature = scratch + rows,
        .scale_curvature = scratch + 2 * rows,
        .odds = scratch + 3 * rows,
        .precision = scratch + 4 * rows,
    };
    const real noise_var = new.noise_var, share = R(1) / parts; /* of a variance, for I or for Q */
    Spread var = {q_var[0] + noise_var, q_var[0] + noise_var};
    if (per_entry) {
        var = spread_of(q_var, m, noise_var);
        for (int64_t v = 0; v < stride; v++) w.precision[v] = 1 / root((load(q_var, v * LANES, m) + noise_var) * share);
    } else {
        w.precision[0] = splat(1 / MATH(sqrt)(var.least * share));
    }

    real bent = 0;
    if (channel->has_faults) {
        if (channel->kind == ANALOGUE) w.glitch_width = glitch_width(w.first, m * parts);
        score_by_kind(&w, parts, 1);
        bent = doubt(&w, parts, 1 / MATH(sqrt)(var.least * share), &new.fault_rate);
    } else {
        score_by_kind(&w, parts, 0);
    }
    if (channel->moves_offset) {
        real mean_var = (mean_of(q_var, per_entry ? m : 1) + noise_var) * share;
        for (int part = 0; part < parts; part++) new.offset[part] += offset_step(&w, part, mean_var);
    }
    if (channel->has_faults)
        for (int64_t k = 0; k < rows; k++) w.curvature[k] -= bent * w.odds[k];

    /* s and τs, and the sums for `newton_step`. */
    double gradient = 0, curvature = 0;
    EACH_TILE(tile, m) {
        vec gradients = {0}, curvatures = {0};
        EACH_VECTOR_APART(at, tile, m, end, {
            vec precision = w.precision[at / LANES * per_entry], inverse_var = precision * precision * share;
            vec weight = per_entry ? var.harmonic * inverse_var : splat(1), slopes[2], firmness = {0};
            for (int part = 0; part < parts; part++) {
                int64_t k = part * stride + at / LANES;
                slopes[part] = w.slope[k] * (precision * share);
                firmness += w.curvature[k];
                gradients += weight * (w.curvature[k] - w.slope[k] * w.slope[k]);
                curvatures += weight * weight * w.scale_curvature[k];
            }
            store_parts(s, at, end, parts, slopes);
            store(s_var, at, end, firmness * (inverse_var * share));
        })
        gradient += add_lanes(gradients), curvature += add_lanes(curvatures);
    }
    if (!channel->holds_noise) {
        if (fabs(gradient) < 4 * EPS * (double)(m * parts)) gradient = 0;
        real growth = clamp(1 + (real)(gradient / (curvature + 1)), LEAST_GROWTH, MOST_GROWTH);
        new.noise_var = larger(noise_var + (var.harmonic / square(growth) - var.harmonic), 0);
        new.usual_var = var.harmonic, new.gradient = (real)gradient, new.curvature = (real)curvature;
    }
    return new;
}

/* Write the rows s and τs of one signal, and return its estimates after one step. */
static Estimates channel_pass(const Channel *channel, int64_t signal, int parts, int per_entry,
                              const real *q, const real *q_var, real *s, real *s_var, vec *scratch) {
    return SPECIALISED(channel_pass_in, parts, per_entry, channel, signal, q, q_var, s, s_var, scratch);
}
