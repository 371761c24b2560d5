/* Arithmetic on vectors of reals, in the vector extension of GCC and Clang.
 *
 * The build compiles everything once for each precision and instruction set. Nothing relies on
 * fast-math: a NaN passes through every function here, as it does in torch.
 */
#pragma once

#include <float.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

#if PRECISION == 32
typedef float real;
typedef uint32_t word;
#define MATH(name) name##f
#define EPS FLT_EPSILON
#define TINY FLT_MIN
#define LARGEST FLT_MAX
#define MANTISSA_BITS 23
#define EXPONENT_BIAS 127
#else
typedef double real;
typedef uint64_t word;
#define MATH(name) name
#define EPS DBL_EPSILON
#define TINY DBL_MIN
#define LARGEST DBL_MAX
#define MANTISSA_BITS 52
#define EXPONENT_BIAS 1023
#endif

#if defined(VECTOR_BYTES) /* a test may ask for any width, in portable code */
#elif defined(__AVX512F__)
#define VECTOR_BYTES 64
#define WIDE(name) _mm512_##name
#elif defined(__AVX2__)
#define VECTOR_BYTES 32
#define WIDE(name) _mm256_##name
#else
#define VECTOR_BYTES 16
#endif

#ifdef WIDE
#include <immintrin.h>
#if PRECISION == 32
#define INTRINSIC(name) WIDE(name##_ps)
#else
#define INTRINSIC(name) WIDE(name##_pd)
#endif
#endif

#define INLINE static inline __attribute__((always_inline))
#define R(number) ((real)(number))
#define LN2 0.6931471805599453
#define LOG2E 1.4426950408889634

enum {
    LANES = VECTOR_BYTES / sizeof(real),
    /* Long rows are summed a tile at a time, and the tiles' sums in double precision. */
    TILE_VECTORS = 32,
    TILE = TILE_VECTORS * LANES,
    /* A polynomial is one long chain of steps, so the processor is given several side by side. */
    INTERLEAVED = 4,
};

typedef real vec __attribute__((vector_size(VECTOR_BYTES)));
typedef word bits __attribute__((vector_size(VECTOR_BYTES)));

/* Call `function` with `parts` and `per_entry` as constants, so that each case has its own loops. */
#define SPECIALISED(function, parts, per_entry, ...)                                     \
    (parts == 1 ? (per_entry ? function(__VA_ARGS__, 1, 1) : function(__VA_ARGS__, 1, 0)) \
                : (per_entry ? function(__VA_ARGS__, 2, 1) : function(__VA_ARGS__, 2, 0)))

/* The same with loops of its own only for the usual case, where all four would take long to build. */
#define USUALLY(function, parts, per_entry, ...) \
    (parts == 1 && !per_entry ? function(__VA_ARGS__, 1, 0) : function(__VA_ARGS__, parts == 1 ? 1 : 2, per_entry))

#define EACH_LANE(lane) for (int lane = 0; lane < LANES; lane++)

/* Single numbers. */

INLINE real larger(real a, real b) { return a > b || a != a ? a : b; }
INLINE real smaller(real a, real b) { return a < b || a != a ? a : b; }
INLINE real clamp(real a, real low, real high) { return smaller(larger(a, low), high); }
INLINE real square(real a) { return a * a; }
INLINE int64_t fewer(int64_t a, int64_t b) { return a < b ? a : b; }
INLINE int64_t vectors_for(int64_t count) { return (count + LANES - 1) / LANES; }

/* torch.lerp, which is exact at both ends. */
INLINE real blend(real old, real new, real step) {
    return step < R(0.5) ? old + step * (new - old) : new - (new - old) * (1 - step);
}

/* Vectors. */

INLINE vec splat(real a) { return a - (vec){0}; }
INLINE vec choose(bits mask, vec yes, vec no) { return (vec)((mask & (bits)yes) | (~mask & (bits)no)); }
INLINE vec only(bits mask, vec a) { return (vec)(mask & (bits)a); }
INLINE vec magnitude(vec a) { return (vec)((bits)a & ~(bits)splat(R(-0.0))); }

/* In the two bounds, a NaN in `a` comes through. */
#ifdef WIDE
INLINE vec at_least(vec a, vec bound) { return INTRINSIC(max)(bound, a); }
INLINE vec at_most(vec a, vec bound) { return INTRINSIC(min)(bound, a); }
INLINE vec root(vec a) { return INTRINSIC(sqrt)(a); }
#else
INLINE vec at_least(vec a, vec bound) { return choose((bits)(a < bound), bound, a); }
INLINE vec at_most(vec a, vec bound) { return choose((bits)(a > bound), bound, a); }
INLINE vec root(vec a) {
    EACH_LANE(lane) a[lane] = MATH(sqrt)(a[lane]);
    return a;
}
#endif

INLINE vec within(vec a, real low, real high) { return at_most(at_least(a, splat(low)), splat(high)); }

INLINE vec blend_lanes(vec old, vec new, vec step) {
    return choose((bits)(step < R(0.5)), old + step * (new - old), new - (new - old) * (1 - step));
}

INLINE real add_lanes(vec a) {
    typedef real piece __attribute__((vector_size(16)));
    piece pieces[VECTOR_BYTES / 16];
    memcpy(pieces, &a, sizeof a);
    for (int k = 1; k < VECTOR_BYTES / 16; k++) pieces[0] += pieces[k];
#if PRECISION == 32
    return (pieces[0][0] + pieces[0][2]) + (pieces[0][1] + pieces[0][3]);
#else
    return pieces[0][0] + pieces[0][1];
#endif
}

INLINE int any_lane(bits mask) { return add_lanes(only(mask, splat(1))) > 0; }

/* Rows of `count` values, each of `parts` reals. A row's last vector may reach past its end. Those
 * lanes are loaded with the last value, are never stored, and are left out of sums by `inside`. */

INLINE bits inside(int64_t at, int64_t count) {
    vec lanes = {0};
    if (__builtin_expect(count - at >= LANES, 1)) return ~(bits)lanes;
    EACH_LANE(lane) lanes[lane] = (real)lane;
    return (bits)(lanes < (real)(count - at));
}

INLINE vec load_part(const real *row, int64_t at, int64_t count, int parts, int part) {
    vec a = {0};
    if (__builtin_expect(count - at < LANES, 0)) {
        EACH_LANE(lane) a[lane] = row[fewer(at + lane, count - 1) * parts + part];
    } else if (parts == 1) {
        memcpy(&a, row + at, sizeof a);
    } else {
        vec pair[2];
        memcpy(&pair[0], row + 2 * at, sizeof a);
        memcpy(&pair[1], row + 2 * at + LANES, sizeof a);
#ifdef __clang__
        EACH_LANE(lane) a[lane] = pair[2 * lane / LANES][2 * lane % LANES + part];
#else
        bits places = {0};
        EACH_LANE(lane) places[lane] = 2 * lane;
        a = part ? __builtin_shuffle(pair[0], pair[1], places + 1) : __builtin_shuffle(pair[0], pair[1], places);
#endif
    }
    return a;
}

INLINE vec load(const real *row, int64_t at, int64_t count) { return load_part(row, at, count, 1, 0); }

INLINE void store_parts(real *row, int64_t at, int64_t count, int parts, const vec *a) {
    if (__builtin_expect(count - at < LANES, 0)) {
        real lanes[2][LANES];
        memcpy(lanes, a, parts * sizeof(vec));
        for (int64_t lane = 0; lane < count - at; lane++)
            for (int part = 0; part < parts; part++) row[(at + lane) * parts + part] = lanes[part][lane];
    } else if (parts == 1) {
        memcpy(row + at, a, sizeof(vec));
    } else {
        EACH_LANE(lane)
            for (int part = 0; part < 2; part++) row[2 * (at + lane) + part] = a[part][lane];
    }
}

INLINE void store(real *row, int64_t at, int64_t count, vec a) { store_parts(row, at, count, 1, &a); }

/* The tiles of a row, and the vectors of one tile, each by the place of its first value. */
#define EACH_TILE(tile, count) for (int64_t tile = 0; tile < (count); tile += TILE)
#define EACH_VECTOR(at, tile, count) \
    for (int64_t at = (tile), end = fewer((tile) + TILE, count); at < end; at += LANES)

/* The same for a short loop, which would otherwise spend its time testing for the end of the row. The
 * body is compiled twice, and for whole vectors it is given an `end` that makes those tests constant. */
#define EACH_VECTOR_APART(at, tile, count, end, ...)                  \
    {                                                                 \
        int64_t at = (tile), stop = fewer((tile) + TILE, count);      \
        for (; at + LANES <= stop; at += LANES) {                     \
            const int64_t end = at + LANES;                           \
            __VA_ARGS__                                               \
        }                                                             \
        if (at < stop) {                                              \
            const int64_t end = stop;                                 \
            __VA_ARGS__                                               \
        }                                                             \
    }

INLINE real mean_of(const real *row, int64_t count) {
    double total = 0;
    EACH_TILE(tile, count) {
        vec sum = {0};
        EACH_VECTOR_APART(at, tile, count, end, sum += only(inside(at, end), load(row, at, end));)
        total += add_lanes(sum);
    }
    return (real)total / (real)count;
}

INLINE real dot(const real *one, const real *other, int64_t count) {
    double total = 0;
    EACH_TILE(tile, count) {
        vec sum = {0};
        EACH_VECTOR_APART(at, tile, count, end, sum += only(inside(at, end), load(one, at, end) * load(other, at, end));)
        total += add_lanes(sum);
    }
    return (real)total;
}

/* The least of some positive values, and their harmonic mean. */
typedef struct {
    real least, harmonic;
} Spread;

static Spread spread_of(const real *row, int64_t count, real plus) {
    vec lowest = splat(row[0]);
    for (int64_t at = 0; at < count; at += LANES) lowest = at_most(lowest, load(row, at, count));
    real least = lowest[0];
    for (int lane = 1; lane < LANES; lane++) least = smaller(least, lowest[lane]);
    least += plus;
    double total = 0;
    EACH_TILE(tile, count) {
        vec sum = {0};
        EACH_VECTOR(at, tile, count) sum += only(inside(at, count), least / (load(row, at, count) + plus));
        total += add_lanes(sum);
    }
    return (Spread){least, least * (real)(count / total)};
}

/* Exponentials and logarithms, in base 2. */

INLINE vec polynomial(vec t, const real *coefficients, int count) {
    vec value = splat(coefficients[0]);
#pragma GCC unroll 16
    for (int k = 1; k < count; k++) value = value * t + coefficients[k];
    return value;
}

#define POLYNOMIAL(t, coefficients) polynomial(t, coefficients, sizeof coefficients / sizeof(real))

/* Replace each t by 2^t, for t between `floor` and the largest exponent. It is a Chebyshev fit on
 * [−½, ½], times a power of two. Adding `shifter` rounds t, and leaves the result in the low bits. */
INLINE void powers_of_two(vec *t, int count, real floor) {
#if PRECISION == 32
    static const real fit[] = {0.00133813025f, 0.00966636852f, 0.0555038101f, 0.24022349f, 0.693147181f, 1};
#else
    static const real fit[] = {
        4.4549605981865184e-10, 7.0725859492692237e-9, 1.0178062445845774e-7, 1.321544258792169e-6,
        1.5252733829836118e-5,  0.0001540353044173605, 0.0013333558146416935, 0.0096181291076068885,
        0.055504108664821594,   0.24022650695910098,   0.69314718055994531,   1};
#endif
    const real shifter = R(1.5) * (real)((word)1 << MANTISSA_BITS) + EXPONENT_BIAS;
    vec shifted[INTERLEAVED], value[INTERLEAVED];
    for (int k = 0; k < count; k++) t[k] = at_least(t[k], splat(floor));
    for (int k = 0; k < count; k++) shifted[k] = t[k] + shifter;
    for (int k = 0; k < count; k++) t[k] -= shifted[k] - shifter, value[k] = splat(fit[0]);
#pragma GCC unroll 16
    for (unsigned degree = 1; degree < sizeof fit / sizeof(real); degree++)
        for (int k = 0; k < count; k++) value[k] = value[k] * t[k] + fit[degree];
    for (int k = 0; k < count; k++) t[k] = value[k] * (vec)((bits)shifted[k] << MANTISSA_BITS);
}

INLINE vec power_of_two(vec t, real floor) {
    powers_of_two(&t, 1, floor);
    return t;
}

/* `exp_floored` in _numerics/tensors.py: the square of the result is no denormal. */
#define EXP_FLOOR R(0.4 * (1 - EXPONENT_BIAS))
INLINE vec exp_floored(vec t) { return power_of_two(t * R(LOG2E), EXP_FLOOR); }

/* log₂ of a positive normal number, from the series of artanh on its mantissa in [√½, √2). */
INLINE vec log_two(vec a) {
#if PRECISION == 32
    static const real series[] = {1 / 7.f, 1 / 5.f, 1 / 3.f, 1};
#else
    static const real series[] = {1 / 19., 1 / 17., 1 / 15., 1 / 13., 1 / 11., 1 / 9., 1 / 7., 1 / 5., 1 / 3., 1};
#endif
    const vec one = splat(1), whole = splat((real)((word)1 << MANTISSA_BITS));
    bits biased = ((bits)a + ((bits)one - (bits)splat(R(0.7071067811865476)))) >> MANTISSA_BITS;
    vec mantissa = (vec)((bits)a - (biased << MANTISSA_BITS) + (bits)one);
    vec exponent = (vec)(biased | (bits)whole) - (whole + EXPONENT_BIAS);
    vec z = (mantissa - 1) / (mantissa + 1);
    return exponent + R(2 * LOG2E) * z * POLYNOMIAL(z * z, series) + (a - a); /* keeps a NaN */
}
