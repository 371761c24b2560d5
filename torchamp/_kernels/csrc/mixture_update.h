/* The M step of a group's candidate mixtures. `BernoulliGaussianMixture.update` defines it. */
#pragma once

#include "mixture.h"

#define EMPTY R(1e-6)
#define MOST_MISSING R(0.95)
#define LEAST_REST R(1e-4)
#define NO_TRUST R(1e-12)

INLINE vec narrowed(const double *sums) {
    vec values = {0};
    EACH_LANE(lane) values[lane] = (real)sums[lane];
    return values;
}

INLINE vec mean_energy(const Component *c) { return c->mean[0] * c->mean[0] + c->mean[1] * c->mean[1]; }

static vec fraction_of(const Mixture *prior, const Candidate *candidate) {
    vec total = {0};
    EACH_FIT(fit, prior->components) total += fit->is.mass;
    return total;
}

static vec slab_of(const Mixture *prior, const Candidate *candidate) {
    vec total = {0};
    EACH_FIT(fit, prior->components) total += fit->is.mass * (fit->is.variance + mean_energy(&fit->is));
    return total / fraction_of(prior, candidate);
}

/* One of a component's sums. Where the components are equal, only the first one has its own. */
#define SUM(field) choose(candidate->equal, narrowed(candidate->fits->sums.field), narrowed(fit->sums.field))

/* `maximise`. */
static void maximise(const Mixture *prior, Candidate *candidate, vec r_var, int per_entry) {
    EACH_FIT(fit, prior->components) {
        const Component old = fit->was = fit->is;
        const vec members = SUM(members) + EMPTY;
        Component *new = &fit->is;
        new->mass = members / ((real)prior->n + 4 * EMPTY);
        new->variance += per_entry ? SUM(growth) / (SUM(growth_trust) + NO_TRUST)
                                   : SUM(growth) / members - (old.variance + r_var);
        for (int part = 0; part < 2 * candidate->free_means; part++) {
            vec shift = SUM(shift[part]) / (per_entry ? SUM(shift_trust) + NO_TRUST : members);
            new->mean[part] += shift;
            new->variance -= shift * shift;
        }
        new->variance = at_least(new->variance, at_most(old.variance, r_var / (members + 1)));
        fit->maximised = *new;
    }
}

/* A component's EM step in its log odds, the share of the information that is missing, and what
 * the Newton step adds. */
typedef struct {
    vec step, missing, extra;
} Haste;

INLINE Haste haste(const Mixture *prior, const Candidate *candidate, const Fit *fit, vec before, vec after) {
    vec step = R(LN2) * log_two(fit->maximised.mass * before / (fit->was.mass * after));
    vec missing = at_most(SUM(overlap) / (fit->maximised.mass * after * (real)prior->n), splat(1));
    return (Haste){step, missing, step * missing / (1 / MOST_MISSING - missing)};
}

/* `acceleration`, applied. */
static void accelerate(const Mixture *prior, Candidate *candidate, vec old_fraction) {
    const vec before = at_least(1 - old_fraction, splat(LEAST_REST));
    const vec after = at_least(1 - fraction_of(prior, candidate), splat(LEAST_REST));
    vec total = {0};
    EACH_FIT(fit, prior->components) {
        fit->odds = exp_floored(within(haste(prior, candidate, fit, before, after).extra, -1, 1));
        total += fit->is.mass * fit->odds;
    }
    EACH_FIT(fit, prior->components) {
        fit->factor = fit->odds / at_most(total + after, 2 * (real)prior->n * total);
        fit->is.mass *= fit->factor;
        fit->is.variance /= fit->factor;
        for (int part = 0; part < 2 * !prior->holds_means; part++) fit->is.mean[part] /= root(fit->factor);
    }
}

INLINE real least_width(int64_t rank) { return (real)(rank * rank) / 8; }

/* Hold the components back from the spike, and return what the candidate's freedom costs it. */
static vec penalise(const Mixture *prior, Candidate *candidate, int64_t rank, vec r_var, int parts) {
    const vec least = least_width(rank) * at_most(3 * r_var, slab_of(prior, candidate));
    EACH_FIT(fit, prior->components)
        fit->is.variance = at_least(fit->unraised = fit->is.variance, least - mean_energy(&fit->is));
    vec penalty = splat((real)(prior->penalty * rank));
    if (!prior->charges_means || rank < 2) return penalty;
    const vec slab = slab_of(prior, candidate);
    EACH_FIT(fit, prior->components) {
        vec members = fit->is.mass * (real)prior->n;
        vec saved = R(LN2) * log_two(1 + members * slab / (fit->is.variance + r_var));
        penalty += half(parts) * at_most(members, splat(1)) * saved;
    }
    return penalty;
}

/* The candidates' scores stand in `spike_peak`, and their softmax is blended into their beliefs. */
static void update_beliefs(const Mixture *prior, Candidate *candidates, vec step) {
    vec best = candidates->spike_peak, total = {0};
    EACH_CANDIDATE(candidate) best = at_least(candidate->spike_peak, best);
    EACH_CANDIDATE(candidate) total += candidate->spike_peak = exp_floored(candidate->spike_peak - best);
    EACH_CANDIDATE(candidate) {
        vec halfway = blend_lanes(candidate->belief, candidate->chance = candidate->spike_peak / total, splat(R(0.5)));
        candidate->belief = blend_lanes(candidate->belief, halfway, step);
    }
}

INLINE int holds_all(const Mixture *prior) {
    return prior->holds_fraction && prior->holds_weights && prior->holds_means && prior->holds_variances;
}

INLINE Spread noise_of(const Mixture *prior, const Group *group, int lane) {
    const real *row = group->r_var[lane];
    return group->per_entry ? spread_of(row, prior->n, 0) : (Spread){row[0], row[0]};
}

/* Move the group's estimates the share `step` of the way to their update. */
static void update(const Mixture *prior, const Group *group, Candidate *candidates, vec step) {
    if (holds_all(prior)) return;
    prepare(prior, group, candidates);
    EACH_CANDIDATE(candidate) {
        memset(candidate->log_likelihood, 0, sizeof candidate->log_likelihood);
        EACH_FIT(fit, prior->components) memset(&fit->sums, 0, sizeof fit->sums);
    }
    vec r_var = splat(1);
    for (int lane = 0; lane < group->count; lane++) {
        const Spread noise = noise_of(prior, group, lane);
        r_var[lane] = noise.harmonic;
        summarise(prior, group, candidates, lane, noise.least);
    }
    EACH_CANDIDATE(candidate) {
        const vec old_fraction = fraction_of(prior, candidate);
        maximise(prior, candidate, r_var, group->per_entry);
        if (prior->holds_fraction) {
            const vec factor = (real)prior->fraction / fraction_of(prior, candidate);
            EACH_FIT(fit, prior->components) fit->is.mass *= factor;
        } else {
            accelerate(prior, candidate, old_fraction);
        }
        const vec growth = fraction_of(prior, candidate) / old_fraction;
        EACH_FIT(fit, prior->components) {
            if (prior->holds_weights) fit->is.mass = fit->was.mass * growth;
            if (prior->holds_variances) fit->is.variance = fit->was.variance;
        }
        if (prior->selects) {
            vec gain = {0};
            EACH_LANE(lane) gain[lane] = (real)(candidate->log_likelihood[lane] - candidates->log_likelihood[lane]);
            candidate->spike_peak = gain - penalise(prior, candidate, candidate - candidates, r_var, group->parts);
        }
        EACH_FIT(fit, prior->components) {
            fit->is.mass = blend_lanes(fit->was.mass, fit->is.mass, step);
            fit->is.variance = blend_lanes(fit->was.variance, fit->is.variance, step);
            for (int part = 0; part < 2; part++)
                fit->is.mean[part] = blend_lanes(fit->was.mean[part], fit->is.mean[part], step);
        }
    }
    if (prior->selects) update_beliefs(prior, candidates, step);
}
