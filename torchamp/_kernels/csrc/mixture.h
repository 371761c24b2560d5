/* The passes of a spike-and-Gaussians prior over a signal's entries. priors/_em.py defines them.
 *
 * The entries are taken a tile at a time, so that every temporary stays in the first cache. The
 * estimates belong to a group of signals, one in each lane, since their arithmetic would otherwise
 * cost a short signal as much as its entries do. Logits are in base 2.
 */
#pragma once

#include "vectors.h"

#include "interface.h"

#define LEAST_SPIKE R(1e-12)

/* Up to LANES signals. The spare lanes repeat the last signal, and are never stored. */
typedef struct {
    int count, parts, per_entry;
    int64_t signal[LANES];
    const real *r[LANES], *r_var[LANES];
} Group;

typedef struct {
    vec mass, mean[2], variance;
} Component;

/* `Statistics`, but for the likelihood. The two trusts are the weights of the next two sums. */
typedef struct {
    double members[LANES], overlap[LANES], shift_trust[LANES], growth_trust[LANES], shift[2][LANES], growth[LANES];
} Sums;

/* The gradient of a loss in a component, before and after its update, and in its sums. */
typedef struct {
    Component is, was;
    vec members, overlap, shift_trust, growth_trust, shift[2], growth;
} FitGradient;

/* A component, and what the passes need of it. */
typedef struct {
    Component is, was;
    vec peak, rate, gain; /* where τr is the same for all entries, the logit is peak + rate·|r − μ|² */
    Sums sums;
    Component maximised; /* this and the next three are stages of the update */
    vec odds, factor, unraised;
    FitGradient by;
    vec weight[TILE_VECTORS]; /* for the entries of one signal's present tile */
} Fit;

typedef struct {
    Fit *fits;
    int free_means;
    bits equal; /* whether all components are the same, so that the first can stand for them */
    vec belief, spike_peak, chance, by_belief, by_likelihood;
    double log_likelihood[LANES];
    vec spike[TILE_VECTORS], top[TILE_VECTORS], total[TILE_VECTORS]; /* for the present tile */
} Candidate;

/* A tile of entries. They are padded to a whole number of runs of INTERLEAVED vectors. */
typedef struct {
    int vectors, padded;
    vec r[2][TILE_VECTORS], r_var[TILE_VECTORS], energy[TILE_VECTORS];
} Entries;

#define EACH_CANDIDATE(candidate) \
    for (Candidate *candidate = candidates; candidate < candidates + prior->candidates; candidate++)
#define EACH_FIT(fit, count) for (Fit *fit = candidate->fits; fit < candidate->fits + (count); fit++)

static int64_t mixture_scratch(const Mixture *prior) {
    return prior->candidates * (sizeof(Candidate) + prior->components * sizeof(Fit)) / sizeof(vec);
}

INLINE real half(int parts) { return R(0.5) * parts; }

/* Each signal's value at `place` in its row of `width` reals. */
INLINE vec gather(const Group *group, const real *rows, int64_t width, int64_t place) {
    vec values = {0};
    EACH_LANE(lane) values[lane] = rows[group->signal[lane] * width + place];
    return values;
}

INLINE void scatter(const Group *group, real *rows, int64_t width, int64_t place, vec values) {
    for (int lane = 0; lane < group->count; lane++) rows[group->signal[lane] * width + place] = values[lane];
}

INLINE Component load_component(const Mixture *prior, const MixtureEstimates *from, const Group *group, int64_t place) {
    const int64_t width = prior->candidates * prior->components, parts = group->parts;
    Component c = {.mass = gather(group, from->mass, width, place), .variance = gather(group, from->variances, width, place)};
    for (int part = 0; part < parts; part++) c.mean[part] = gather(group, from->means, parts * width, parts * place + part);
    return c;
}

INLINE void keep_component(const Mixture *prior, const MixtureEstimates *to, const Group *group, int64_t place,
                           const Component *c) {
    const int64_t width = prior->candidates * prior->components, parts = group->parts;
    scatter(group, to->mass, width, place, c->mass);
    scatter(group, to->variances, width, place, c->variance);
    for (int part = 0; part < parts; part++) scatter(group, to->means, parts * width, parts * place + part, c->mean[part]);
}

/* The group's estimates, laid out in `scratch`. */
static Candidate *load_candidates(const Mixture *prior, const MixtureEstimates *from, const Group *group, vec *scratch) {
    Candidate *candidates = (Candidate *)scratch;
    int64_t place = 0;
    EACH_CANDIDATE(candidate) {
        const int64_t rank = candidate - candidates;
        candidate->fits = (Fit *)(candidates + prior->candidates) + place;
        candidate->free_means = prior->selects ? rank == 2 : !prior->holds_means;
        candidate->belief = gather(group, from->belief, prior->candidates, rank);
        EACH_FIT(fit, prior->components) fit->is = load_component(prior, from, group, place++);
    }
    return candidates;
}

static void keep_candidates(const Mixture *prior, const Group *group, Candidate *candidates) {
    int64_t place = 0;
    EACH_CANDIDATE(candidate) {
        scatter(group, prior->estimates.belief, prior->candidates, candidate - candidates, candidate->belief);
        EACH_FIT(fit, prior->components) keep_component(prior, &prior->estimates, group, place++, &fit->is);
    }
}

/* Work out what the next pass needs of the estimates. */
static void prepare(const Mixture *prior, const Group *group, Candidate *candidates) {
    vec r_var = {0};
    EACH_LANE(lane) r_var[lane] = group->r_var[lane][0];
    EACH_CANDIDATE(candidate) {
        const Component *first = &candidate->fits->is;
        vec fraction = {0};
        candidate->equal = ~(bits){0};
        EACH_FIT(fit, prior->components) {
            const Component *c = &fit->is;
            vec inverse = 1 / (c->variance + r_var);
            fit->peak = log_two(c->mass);
            if (!group->per_entry) fit->peak += half(group->parts) * log_two(r_var * inverse);
            fit->rate = -half(group->parts) * R(LOG2E) * inverse;
            fit->gain = c->variance * inverse;
            fraction += c->mass;
            candidate->equal &= (bits)((c->mass == first->mass) & (c->variance == first->variance) &
                                       (c->mean[0] == first->mean[0]) & (c->mean[1] == first->mean[1]));
        }
        candidate->spike_peak = log_two(at_least(1 - fraction, splat(LEAST_SPIKE)));
    }
}

INLINE void load_entries(Entries *e, const real *r, const real *r_var, int64_t tile, int64_t n, int parts,
                         int per_entry) {
    const real usual = r_var[0], rate = -half(parts) * R(LOG2E);
    e->vectors = (int)vectors_for(fewer(n - tile, TILE));
    e->padded = (e->vectors + INTERLEAVED - 1) / INTERLEAVED * INTERLEAVED;
    for (int v = 0; v < e->padded; v++) {
        vec energy = {0};
        for (int part = 0; part < parts; part++) {
            vec value = e->r[part][v] = load_part(r, tile + v * LANES, n, parts, part);
            energy = part ? energy + value * value : value * value;
        }
        if (per_entry) e->r_var[v] = load(r_var, tile + v * LANES, n);
        e->energy[v] = per_entry ? energy * rate / e->r_var[v] : energy * (rate / usual);
    }
}

/* One signal's component. */
typedef struct {
    real mean[2], variance;
} Gaussian;

INLINE Gaussian gaussian_of(const Fit *fit, int lane) {
    return (Gaussian){{fit->is.mean[0][lane], fit->is.mean[1][lane]}, fit->is.variance[lane]};
}

INLINE vec distance(const Entries *e, int v, Gaussian c, int parts) {
    vec in_phase = e->r[0][v] - c.mean[0];
    if (parts == 1) return in_phase * in_phase;
    vec quadrature = e->r[1][v] - c.mean[1];
    return in_phase * in_phase + quadrature * quadrature;
}

/* Turn logits into weights in units of 2^top, and add so many copies of each to the total. */
INLINE void weigh(vec *restrict logits, const vec *restrict top, vec *restrict total, int vectors, real copies) {
    for (int v = 0; v < vectors; v += INTERLEAVED) {
        vec run[INTERLEAVED];
        for (int k = 0; k < INTERLEAVED; k++) run[k] = logits[v + k] - top[v + k];
        powers_of_two(run, INTERLEAVED, EXP_FLOOR);
        for (int k = 0; k < INTERLEAVED; k++) total[v + k] += copies * (logits[v + k] = run[k]);
    }
}

/* The E step for a spike and one Gaussian. The larger weight is 1, so one exponential gives both. */
INLINE void expect_one(Candidate *restrict candidate, int lane, const Entries *restrict e, real copies, int parts) {
    Fit *restrict fit = candidate->fits;
    const Gaussian c = gaussian_of(fit, lane);
    const real peak = fit->peak[lane], rate = fit->rate[lane], spike_peak = candidate->spike_peak[lane];
    for (int v = 0; v < e->padded; v += INTERLEAVED) {
        vec lead[INTERLEAVED], smaller[INTERLEAVED];
        for (int k = 0; k < INTERLEAVED; k++) {
            vec spike = e->energy[v + k] + spike_peak, logit = peak + rate * distance(e, v + k, c, parts);
            candidate->top[v + k] = at_least(logit, spike);
            smaller[k] = -magnitude(lead[k] = logit - spike);
        }
        powers_of_two(smaller, INTERLEAVED, EXP_FLOOR);
        for (int k = 0; k < INTERLEAVED; k++) {
            vec weight = fit->weight[v + k] = choose((bits)(lead[k] > 0), splat(1), smaller[k]);
            vec spike = candidate->spike[v + k] = choose((bits)(lead[k] > 0), smaller[k], splat(1));
            candidate->total[v + k] = spike + copies * weight;
        }
    }
}

/* The E step, `_expect`. It returns how many of the components it had to compute. */
INLINE int expect(const Mixture *prior, Candidate *restrict candidate, int lane, const Entries *restrict e,
                  int parts, int per_entry) {
    const int vectors = e->padded, distinct = candidate->equal[lane] ? 1 : (int)prior->components;
    const real spike_peak = candidate->spike_peak[lane], copies = distinct == 1 ? (real)prior->components : 1;
    if (distinct == 1 && !per_entry) {
        expect_one(candidate, lane, e, copies, parts);
        return 1;
    }
    for (int v = 0; v < vectors; v++) {
        candidate->top[v] = candidate->spike[v] = e->energy[v] + spike_peak;
        candidate->total[v] = splat(0);
    }
    EACH_FIT(fit, distinct) {
        const Gaussian c = gaussian_of(fit, lane);
        const real peak = fit->peak[lane], rate = fit->rate[lane];
        for (int run = 0; run < vectors; run += INTERLEAVED) {
            for (int v = run; v < run + INTERLEAVED; v++) {
                vec logit = peak + rate * distance(e, v, c, parts);
                if (per_entry) {
                    vec inverse = 1 / (c.variance + e->r_var[v]);
                    vec misfit = R(LOG2E) * distance(e, v, c, parts) * inverse - log_two(e->r_var[v] * inverse);
                    logit = peak - half(parts) * misfit;
                }
                fit->weight[v] = logit;
                candidate->top[v] = at_least(logit, candidate->top[v]);
            }
        }
    }
    weigh(candidate->spike, candidate->top, candidate->total, vectors, 1);
    EACH_FIT(fit, distinct) weigh(fit->weight, candidate->top, candidate->total, vectors, copies);
    return distinct;
}

/* `_sums`, for one component and one tile. `share` turns its weights into chances. */
INLINE void add_sums(Fit *restrict fit, int lane, const Entries *restrict e, const vec *restrict share,
                     const vec *restrict zero, real least_r_var, int free_means, int parts, int per_entry) {
    const Gaussian c = gaussian_of(fit, lane);
    vec members = {0}, overlap = {0}, shift_trust = {0}, growth_trust = {0}, shift[2] = {{0}, {0}}, growth = {0};
    for (int v = 0; v < e->vectors; v++) {
        vec chance = fit->weight[v] * share[v], once = chance, twice = chance, excess = distance(e, v, c, parts);
        members += chance;
        overlap += chance * zero[v];
        if (per_entry) {
            vec spread = c.variance + e->r_var[v], trust = (c.variance + least_r_var) / spread;
            shift_trust += once *= trust;
            growth_trust += twice = once * trust;
            excess -= spread;
        }
        for (int part = 0; part < parts * free_means; part++) shift[part] += once * (e->r[part][v] - c.mean[part]);
        growth += twice * excess;
    }
    Sums *sums = &fit->sums;
    sums->members[lane] += add_lanes(members);
    sums->overlap[lane] += add_lanes(overlap);
    sums->growth[lane] += add_lanes(growth);
    for (int part = 0; part < parts * free_means; part++) sums->shift[part][lane] += add_lanes(shift[part]);
    if (per_entry) {
        sums->shift_trust[lane] += add_lanes(shift_trust);
        sums->growth_trust[lane] += add_lanes(growth_trust);
    }
}

/* A tile's log-likelihood in base 2, less the units of the `first` candidate. Only differences
 * matter, and they survive the sum only if they are taken first. */
INLINE real log_likelihood(const Candidate *candidate, const Candidate *first, int vectors, bits last) {
    vec sum = only(last, candidate->top[vectors - 1] - first->top[vectors - 1]);
    vec product = choose(last, candidate->total[vectors - 1], splat(1));
    for (int v = 0; v < vectors - 1; v++) { /* the totals of competing candidates are from 1 to 4 */
        sum += candidate->top[v] - first->top[v];
        product *= candidate->total[v];
    }
    return add_lanes(sum + log_two(product));
}

INLINE void summarise_in(const Mixture *prior, const Group *group, Candidate *candidates, int lane,
                         real least_r_var, int parts, int per_entry) {
    EACH_TILE(tile, prior->n) {
        Entries e;
        load_entries(&e, group->r[lane], group->r_var[lane], tile, prior->n, parts, per_entry);
        const bits last = inside(tile + (e.vectors - 1) * LANES, prior->n);
        EACH_CANDIDATE(candidate) {
            const int distinct = expect(prior, candidate, lane, &e, parts, per_entry);
            if (prior->selects)
                candidate->log_likelihood[lane] += LN2 * log_likelihood(candidate, candidates, e.vectors, last);
            vec *share = candidate->total, *zero = candidate->spike;
            for (int v = 0; v < e.vectors; v++) zero[v] *= share[v] = 1 / share[v];
            share[e.vectors - 1] = only(last, share[e.vectors - 1]);
            EACH_FIT(fit, distinct) {
                if (candidate->free_means)
                    add_sums(fit, lane, &e, share, zero, least_r_var, 1, parts, per_entry);
                else
                    add_sums(fit, lane, &e, share, zero, least_r_var, 0, parts, per_entry);
            }
        }
    }
}

/* The mean of x under one component. */
INLINE vec shrunk(const Entries *e, int v, int part, Gaussian c, vec gain) {
    return (c.mean[part] - gain * c.mean[part]) + gain * e->r[part][v]; /* the first term is often constant */
}

INLINE void posterior_in(const Mixture *prior, const Group *group, Candidate *candidates, int lane, real *x,
                         real *x_var, int parts, int per_entry) {
    const int64_t n = prior->n;
    const real usual_r_var = group->r_var[lane][0];
    EACH_TILE(tile, n) {
        Entries e;
        load_entries(&e, group->r[lane], group->r_var[lane], tile, n, parts, per_entry);
        const int vectors = e.padded;
        vec mean[2][TILE_VECTORS], var[TILE_VECTORS]; /* `var` holds the chance of zero at first */
        EACH_CANDIDATE(candidate) {
            const int distinct = expect(prior, candidate, lane, &e, parts, per_entry);
            const real belief = candidate->belief[lane], copies = distinct == 1 ? (real)prior->components : 1;
            const int is_first = candidate == candidates;
            vec *restrict share = candidate->total;
            for (int v = 0; v < vectors; v++) {
                vec each = belief / share[v];
                var[v] = (is_first ? splat(0) : var[v]) + candidate->spike[v] * each;
                share[v] = each * copies;
                for (int part = 0; part < parts * is_first; part++) mean[part][v] = splat(0);
            }
            EACH_FIT(fit, distinct) {
                const Gaussian c = gaussian_of(fit, lane);
                const vec usual_gain = splat(fit->gain[lane]);
                vec *restrict chance = fit->weight;
                for (int run = 0; run < vectors; run += INTERLEAVED) {
                    for (int v = run; v < run + INTERLEAVED; v++) {
                        vec gain = per_entry ? c.variance / (c.variance + e.r_var[v]) : usual_gain;
                        chance[v] *= share[v];
                        for (int part = 0; part < parts; part++)
                            mean[part][v] += chance[v] * shrunk(&e, v, part, c, gain);
                    }
                }
            }
        }
        /* The law of total variance, since E|x|² − |E x|² would cancel. */
        for (int v = 0; v < vectors; v++)
            var[v] *= parts == 1 ? mean[0][v] * mean[0][v] : mean[0][v] * mean[0][v] + mean[1][v] * mean[1][v];
        EACH_CANDIDATE(candidate) EACH_FIT(fit, candidate->equal[lane] ? 1 : prior->components) {
            const Gaussian c = gaussian_of(fit, lane);
            const vec usual_gain = splat(fit->gain[lane]);
            for (int run = 0; run < vectors; run += INTERLEAVED) {
                for (int v = run; v < run + INTERLEAVED; v++) {
                    vec gain = per_entry ? c.variance / (c.variance + e.r_var[v]) : usual_gain;
                    vec scatter = gain * (per_entry ? e.r_var[v] : splat(usual_r_var));
                    for (int part = 0; part < parts; part++) {
                        vec gap = shrunk(&e, v, part, c, gain) - mean[part][v];
                        scatter += gap * gap;
                    }
                    var[v] += fit->weight[v] * scatter;
                }
            }
        }
        for (int v = 0; v < e.vectors; v++) {
            vec value[2] = {mean[0][v], mean[parts - 1][v]};
            store_parts(x, tile + v * LANES, n, parts, value);
            store(x_var, tile + v * LANES, n, var[v]);
        }
    }
}

/* `summarise`: add one signal's sums and log-likelihoods to those of the prepared candidates. */
static void summarise(const Mixture *prior, const Group *group, Candidate *candidates, int lane, real least_r_var) {
    SPECIALISED(summarise_in, group->parts, group->per_entry, prior, group, candidates, lane, least_r_var);
}

/* `posterior`: write one signal's rows x and τx, under the prepared candidates. */
static void posterior(const Mixture *prior, const Group *group, Candidate *candidates, int lane, real *x, real *x_var) {
    SPECIALISED(posterior_in, group->parts, group->per_entry, prior, group, candidates, lane, x, x_var);
}
