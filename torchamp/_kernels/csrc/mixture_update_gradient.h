/* The backward pass of mixture_update.h. Each function undoes one stage: it turns the gradient `by.is`
 * in the components after that stage into the gradient before it. What reaches the old components
 * directly gathers in `by.was`. */
#pragma once

#include "mixture_gradient.h"
#include "mixture_update.h"

#define EACH_PART(part) for (int part = 0; part < 2; part++)

static void beliefs_gradient(const Mixture *prior, Candidate *candidates) {
    vec average = {0};
    EACH_CANDIDATE(candidate) average += candidate->chance * (candidate->by_belief *= R(0.5));
    EACH_CANDIDATE(candidate) candidate->by_likelihood = candidate->chance * (candidate->by_belief - average);
}

/* This and `maximise_gradient` return the gradient in τr. */
static vec penalise_gradient(const Mixture *prior, Candidate *candidate, int64_t rank, vec r_var) {
    vec by_least = {0};
    EACH_FIT(fit, prior->components) {
        const vec by_floor = only((bits)(fit->is.variance > fit->unraised), fit->by.is.variance);
        EACH_PART(part) fit->by.is.mean[part] -= 2 * by_floor * fit->is.mean[part];
        by_least += least_width(rank) * by_floor, fit->by.is.variance -= by_floor;
        fit->is.variance = fit->unraised;
    }
    const vec slab = slab_of(prior, candidate);
    const bits by_noise = (bits)(3 * r_var < slab);
    const vec by_total = only(~by_noise, by_least) / fraction_of(prior, candidate);
    EACH_FIT(fit, prior->components) {
        fit->by.is.mass += by_total * (fit->is.variance + mean_energy(&fit->is) - slab);
        fit->by.is.variance += by_total * fit->is.mass;
        EACH_PART(part) fit->by.is.mean[part] += 2 * by_total * fit->is.mass * fit->is.mean[part];
    }
    return only(by_noise, 3 * by_least);
}

static void holds_gradient(const Mixture *prior, Candidate *candidate, vec old_fraction, vec fraction) {
    const vec growth = fraction_of(prior, candidate) / old_fraction;
    vec average = {0};
    EACH_FIT(fit, prior->components * prior->holds_variances) {
        fit->by.was.variance += fit->by.is.variance;
        fit->by.is.variance = splat(0);
    }
    EACH_FIT(fit, prior->components) average += fit->by.is.mass * fit->was.mass / old_fraction;
    EACH_FIT(fit, prior->components * prior->holds_weights) {
        fit->by.was.mass += (fit->by.is.mass - average) * growth;
        fit->by.is.mass = average;
    }
    average = splat(0);
    EACH_FIT(fit, prior->components) average += fit->by.is.mass * fit->maximised.mass / fraction;
    EACH_FIT(fit, prior->components * prior->holds_fraction)
        fit->by.is.mass = (fit->by.is.mass - average) * (real)prior->fraction / fraction;
}

static void accelerate_gradient(const Mixture *prior, Candidate *candidate, vec old_fraction, vec fraction) {
    const vec before = at_least(1 - old_fraction, splat(LEAST_REST)), after = at_least(1 - fraction, splat(LEAST_REST));
    vec total = {0}, by_log_divisor = {0}, by_before = {0};
    EACH_FIT(fit, prior->components) {
        Component *by = &fit->by.is;
        by->mass *= fit->factor, by->variance /= fit->factor;
        vec by_log_factor = by->mass * fit->maximised.mass - by->variance * fit->maximised.variance;
        for (int part = 0; part < 2 * !prior->holds_means; part++)
            by_log_factor -= R(0.5) * (by->mean[part] /= root(fit->factor)) * fit->maximised.mean[part];
        by_log_divisor -= fit->factor = by_log_factor; /* the factor has served */
        total += fit->maximised.mass * fit->odds;
    }
    const bits is_free = (bits)(total + after < 2 * (real)prior->n * total);
    const vec by_total = by_log_divisor / (total + only(is_free, after));
    vec by_after = only(is_free, by_total);
    EACH_FIT(fit, prior->components) {
        const Haste h = haste(prior, candidate, fit, before, after);
        const vec by_extra = only((bits)(magnitude(h.extra) < 1), fit->factor + by_total * fit->maximised.mass * fit->odds);
        const vec room = 1 / MOST_MISSING - h.missing, by_step = by_extra * h.missing / room;
        const vec by_missing = only((bits)(h.missing < 1), by_extra * h.step / (MOST_MISSING * room * room));
        fit->by.is.mass += by_total * fit->odds + (by_step - by_missing * h.missing) / fit->maximised.mass;
        fit->by.was.mass -= by_step / fit->was.mass;
        fit->by.overlap = by_missing / (fit->maximised.mass * after * (real)prior->n);
        by_before += by_step / before, by_after -= (by_step + by_missing * h.missing) / after;
    }
    EACH_FIT(fit, prior->components) {
        fit->by.was.mass -= only((bits)(before > LEAST_REST), by_before);
        fit->by.is.mass -= only((bits)(after > LEAST_REST), by_after);
    }
}

static vec maximise_gradient(const Mixture *prior, Candidate *candidate, vec r_var, int per_entry) {
    vec by_r_var = {0};
    EACH_FIT(fit, prior->components) {
        FitGradient *by = &fit->by;
        const vec members = SUM(members) + EMPTY, doubt = r_var / (members + 1);
        const vec by_floor = only((bits)(fit->maximised.variance <= at_most(fit->was.variance, doubt)), by->is.variance);
        const vec by_doubt = only((bits)(doubt < fit->was.variance), by_floor), by_free = by->is.variance - by_floor;
        const vec shift_trust = per_entry ? SUM(shift_trust) + NO_TRUST : members;
        const vec growth_trust = per_entry ? SUM(growth_trust) + NO_TRUST : members;
        by->members += by->is.mass / ((real)prior->n + 4 * EMPTY) - by_doubt * doubt / (members + 1);
        by->growth = by_free / growth_trust;
        by->growth_trust = -by->growth * SUM(growth) / growth_trust;
        for (int part = 0; part < 2 * candidate->free_means; part++) {
            const vec shift = SUM(shift[part]) / shift_trust;
            by->shift[part] = (by->is.mean[part] - 2 * by_free * shift) / shift_trust;
            by->shift_trust -= by->shift[part] * shift;
        }
        by_r_var += by_doubt / (members + 1) - (per_entry ? splat(0) : by_free);
        by->is.variance = by->was.variance + by_floor - by_doubt + (per_entry ? by_free : splat(0));
        by->is.mass = by->was.mass;
    }
    return by_r_var;
}

/* Run `update`, and turn the gradient in its result into that in the old estimates and the rows. */
static void update_gradient(const Mixture *prior, const Group *group, Candidate *candidates, const RowGradient *rows) {
    if (holds_all(prior)) return;
    update(prior, group, candidates, splat(1));
    Spread noise[LANES];
    vec r_var = splat(1), by_r_var = {0};
    for (int lane = 0; lane < group->count; lane++) r_var[lane] = (noise[lane] = noise_of(prior, group, lane)).harmonic;
    EACH_CANDIDATE(candidate) candidate->by_likelihood = splat(0);
    if (prior->selects) beliefs_gradient(prior, candidates);
    EACH_CANDIDATE(candidate) {
        vec old_fraction = {0}, fraction = {0};
        EACH_FIT(fit, prior->components) {
            fit->by = (FitGradient){.is = fit->by.is};
            old_fraction += fit->was.mass, fraction += fit->maximised.mass;
        }
        if (prior->selects) by_r_var += penalise_gradient(prior, candidate, candidate - candidates, r_var);
        holds_gradient(prior, candidate, old_fraction, fraction);
        if (!prior->holds_fraction) accelerate_gradient(prior, candidate, old_fraction, fraction);
        by_r_var += maximise_gradient(prior, candidate, r_var, group->per_entry);
        EACH_FIT(fit, prior->components) fit->is = fit->was;
    }
    prepare(prior, group, candidates);
    EACH_CANDIDATE(candidate) candidate->equal = (bits){0}; /* equal components may differ in their gradients */
    for (int lane = 0; lane < group->count; lane++) {
        const int64_t count = group->per_entry ? prior->n : 1;
        summarise_gradient(prior, group, candidates, lane, &rows[lane], noise[lane].least);
        for (int64_t i = 0; i < count; i++)
            rows[lane].by_r_var[i] += by_r_var[lane] / (real)count * square(r_var[lane] / group->r_var[lane][i]);
    }
}
