/* Tails and bins of the standard normal law. _numerics/normal.py defines them, and explains them. */
#pragma once

#include "vectors.h"

/* R = φ(c)/Φ(c), R + c, R·(R + c), the derivative of that in c, and Φ(c). */
typedef struct {
    vec ratio, excess, curvature, bend, probability;
} Tail;

/* A `channels.Score`, and the probability or the density of the measurement. */
typedef struct {
    vec slope, curvature, scale_curvature, probability;
} Score;

INLINE vec density(vec t) { return power_of_two(R(-0.5 * LOG2E) * t * t, EXP_FLOOR) * R(0.3989422804014327); }

/* The tail at −t, for t ≥ 0. */
INLINE Tail lower_tail(vec t) {
#if PRECISION == 32
    static const real numerator[] = {1, 11.7972602f, 71.3239512f, 247.034644f, 442.278807f};
    static const real denominator[] = {1, 11.7973256f, 75.3157841f, 294.562709f, 700.728517f, 831.471297f};
#else
    static const real numerator[] = {
        1, 29.585681440812436, 448.74425887449894, 4465.0767317894279, 31774.207840278788,
        167012.73907962895, 648988.76121201145, 1808530.3562414802, 3322258.8110523848, 3153893.649953003};
    static const real denominator[] = {
        1, 29.585681440805587, 452.74425887883353, 4583.4194566176284, 33549.184976473931,
        184281.32594528826, 767330.97699466452, 2393780.7093842919, 5378363.9800054105,
        7930850.2147157518, 5929229.2486135429};
#endif
    vec bounded = at_most(t, splat(R(1e6)));
    vec below = POLYNOMIAL(bounded, denominator);
    vec g = below / (bounded * below + 3 * POLYNOMIAL(bounded, numerator));
    vec h = 1 / (t + 2 * g);
    /* At the start every t is zero, and M equal rounding errors would add up to a step. */
    vec probability = choose((bits)(t == 0), splat(R(0.5)), density(t) / (t + h));
    vec rest = h * (2 * g - h);
    return (Tail){t + h, h, 1 - rest, (t + h) * rest - (1 - rest) * h, probability};
}

INLINE Tail tail(vec c) {
    vec t = magnitude(c);
    Tail below = lower_tail(t);
    vec ratio = density(t) * below.ratio / (below.ratio - density(t));
    bits positive = (bits)(c > 0);
    return (Tail){
        choose(positive, ratio, below.ratio),
        choose(positive, ratio + t, below.excess),
        choose(positive, ratio * (ratio + t), below.curvature),
        choose(positive, ratio * (1 - (ratio + t) * (2 * ratio + t)), below.bend),
        choose(positive, 1 - below.probability, below.probability),
    };
}

/* A bin, as the tail beyond its near edge less that beyond its far one. */
typedef struct {
    Tail first, second;
    vec far, odds, gap, scale_gap, scale, far_scale;
} Tails;

INLINE Tails tails(vec near, vec width) {
    vec far = near + width;
    Tail first = tail(-near), second = lower_tail(far);
    vec overlap = exp_floored(R(-0.5) * width * (near + far)) * first.ratio;
    vec odds = overlap / (second.ratio - overlap), gap = width + (second.excess - first.excess);
    vec scale = near * near * first.curvature, far_scale = far * far * second.curvature;
    return (Tails){first, second, far, odds, gap, width * second.ratio + near * gap, scale, far_scale};
}

INLINE Score wide_interval(vec near, vec width) {
    const Tails t = tails(near, width);
    return (Score){
        t.first.ratio - t.odds * t.gap,
        t.first.curvature + t.odds * (t.first.curvature - t.second.curvature + (1 + t.odds) * t.gap * t.gap),
        t.scale + t.odds * (t.scale - t.far_scale + (1 + t.odds) * t.scale_gap * t.scale_gap),
        t.first.probability / (1 + t.odds),
    };
}

INLINE Score narrow_interval(vec near, vec width) {
    vec centre = near + R(0.5) * width, half2 = R(0.25) * width * width;
    vec tilt2 = centre * centre * half2;
    vec spread = half2 * (R(1. / 3) - R(2. / 45) * half2);
    vec mean = centre * (1 - spread + half2 * tilt2 * R(1. / 45));
    vec var = spread - half2 * tilt2 * R(1. / 15);
    vec bend = (tilt2 - half2) * R(1. / 6) + (tilt2 * (tilt2 - 6 * half2) + 3 * half2 * half2) * R(1. / 120);
    return (Score){mean, 1 - var, 1 + var + mean * mean * (1 - 4 * var), width * density(centre) * (1 + bend)};
}

INLINE bits is_narrow(vec near, vec width) {
    return (bits)(width * (1 + magnitude(near)) < R(1.5) * MATH(sqrt)(MATH(sqrt)(MATH(sqrt)(EPS))));
}

/* The bin [near, near + width], whose centre must not be negative. */
INLINE Score interval(vec near, vec width) {
    bits narrow = is_narrow(near, width);
    Score wide = wide_interval(near, width);
    if (!any_lane(narrow)) return wide;
    Score series = narrow_interval(near, width);
    return (Score){
        choose(narrow, series.slope, wide.slope),
        choose(narrow, series.curvature, wide.curvature),
        choose(narrow, series.scale_curvature, wide.scale_curvature),
        choose(narrow, series.probability, wide.probability),
    };
}
