/* The arguments of the kernels.
 *
 * library.py reads this file to build the same structures in Python. So each field stands on a
 * line of its own, and is an int64_t, a double, a pointer to real or int64_t, or an earlier
 * structure. Arrays are contiguous and have one row for each signal. A complex value is two reals.
 *
 * The fields from `by_` on are for the backward pass: by_x is the gradient of the loss in x.
 */
#pragma once

#include <stdint.h>

/* What every call is told. */
typedef struct {
    int64_t signals;
    int64_t parts;       /* the reals in one value: 1, or 2 for complex data */
    int64_t per_entry;   /* whether τq and τr have a value for each entry, or one for each signal */
    int64_t threads;
    int64_t parallel;    /* the address of GOMP_parallel in the OpenMP runtime that torch loaded */
} Batch;

/* A built-in channel with its measurements. The estimates are updated in place. */
typedef struct {
    int64_t m;
    int64_t kind;        /* a ChannelKind */
    real *first;         /* the analogue values, the thresholds if there are any, or lower edges */
    real *second;        /* the signs, or the upper edges */
    double levels;
    int64_t holds_noise;
    int64_t has_faults;
    int64_t moves_rate;
    int64_t moves_offset;
    real *noise_var;
    real *fault_rate;
    real *offset;
} Channel;

typedef struct {
    real *mass;          /* (candidates, components), as are the next two */
    real *means;
    real *variances;
    real *belief;        /* (candidates) */
} MixtureEstimates;

/* Candidate mixtures of a spike and Gaussians. The estimates are updated in place. */
typedef struct {
    int64_t n;
    int64_t candidates;
    int64_t components;
    int64_t selects;     /* whether the candidates compete */
    double penalty;      /* in log-likelihood, for each rank of flexibility */
    int64_t charges_means;
    double fraction;     /* the value of κ, if it is held */
    int64_t holds_fraction;
    int64_t holds_weights;
    int64_t holds_means;
    int64_t holds_variances;
    MixtureEstimates estimates;
} Mixture;

/* Channel.forward. */
typedef struct {
    Batch batch;
    Channel channel;
    real *q;
    real *q_var;
    real *s;
    real *s_var;

    real *by_s;
    real *by_s_var;
    real *by_noise_var;  /* in the new estimate, and then in the old one */
    real *by_q;
    real *by_q_var;
    real *by_first;      /* this and the next are null unless they are wanted */
    real *by_second;
} ChannelPass;

/* BernoulliGaussianMixture.update, or its posterior, which writes x and x_var. */
typedef struct {
    Batch batch;
    Mixture prior;
    real *r;
    real *r_var;
    real *x;
    real *x_var;

    real *by_x;
    real *by_x_var;
    MixtureEstimates by_estimates; /* in the new ones or zero, and then in the old ones */
    real *by_r;          /* this and the next start at zero */
    real *by_r_var;
} MixturePass;

/* The parts of a GAMP state through which a gradient passes. */
typedef struct {
    real *x;
    real *x_var;
    real *q;
    real *q_var;
    MixtureEstimates prior;
    real *noise_var;
    real *fault_rate;
    real *offset;
    real *s;
    real *precision;
    real *mean;
    real *change;
    real *damping;
    real *power;
} State;

/* GAMPLayer.forward, in three calls with a product between each two. The state changes in place. */
typedef struct {
    Batch batch;
    Channel channel;
    Mixture prior;

    /* The layer. */
    int64_t estimates;
    int64_t adapts;      /* whether each signal has its own damping, in place of the next two */
    double step;
    double update_step;
    double least_damping;
    int64_t anchor;      /* an Anchor */
    int64_t scale_free;
    int64_t holds_offset;

    /* The problem. */
    real *expected_power;
    real *taken;         /* null if there are no gaps */
    double finest;
    double resolution;

    /* The state, with its memory and its progress. */
    real *x;
    real *x_var;
    real *q;
    real *q_var;
    real *s;
    real *precision;
    real *mean;
    real *change;
    real *pace;
    real *damping;
    real *power;
    real *variances;
    real *last_variances;
    real *carried;       /* (2), between calls: the scale's step, later the change of x; the scale's factor */

    /* The signals that have not stopped. A call works on the first `batch.signals` of them. */
    int64_t *running;
    int64_t remaining;

    /* The products. Their rows belong to those signals in turn if `packs`, and otherwise to all
     * signals. A kernel reads the last product and writes the operand of the next. */
    int64_t packs;
    double factor;       /* on the matrix of the means */
    real *product;
    real *product_var;
    real *operand;
    real *operand_var;

    /* When to stop. */
    int64_t stops;
    int64_t most_iterations;
    double tol;
    int64_t *status;
    int64_t *iterations;

    /* The backward pass, for which the state above is that after the iteration. */
    int64_t detaches;
    real *pull;          /* the iteration's first product */
    State before;
    State by;            /* in the state after, and then in the state before */
    real *by_steps;      /* (3): in the logarithms of the two dampings, and in the scale's step */
} Gamp;

/* `Sums` of a matrix. Its `signals` are blocks of rows, each with its own sums over the columns. */
typedef struct {
    Batch batch;
    int64_t m;
    int64_t n;
    real *entries;
    real *row_squares;
    real *column_squares;
    real *rows;
    real *columns;
} MatrixSums;
