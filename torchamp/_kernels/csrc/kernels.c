/* The entry points. Each shares a batch's signals among threads, and returns −1 if memory ran out.
 *
 * The threads are those of the OpenMP runtime that torch has loaded. This library links no runtime
 * of its own, since two in one process fight over the cores or crash. It keeps no global state.
 */
#include <stdlib.h>

#include "gamp_gradient.h"

#define EXPORT __attribute__((visibility("default")))

/* The work on `count` signals of a call, from the `first`. The first field of `call` is its Batch. */
typedef void Work(const void *call, int64_t first, int count, vec *scratch);
typedef void Parallel(void (*body)(void *), void *data, unsigned threads, unsigned flags);

typedef struct {
    Work *work;
    const void *call;
    int64_t signals, run, scratch_vectors;
    int64_t next; /* the first signal that no thread has claimed */
} Job;

static void serve(void *data) {
    Job *job = data;
    void *memory = malloc((job->scratch_vectors + 1) * sizeof(vec));
    if (!memory) return;
    vec *scratch = (vec *)((char *)memory + -(uintptr_t)memory % sizeof(vec));
    for (int64_t start; (start = __atomic_fetch_add(&job->next, job->run, __ATOMIC_RELAXED)) < job->signals;)
        for (int64_t first = start, end = fewer(start + job->run, job->signals); first < end; first += LANES)
            job->work(job->call, first, (int)fewer(end - first, LANES), scratch);
    free(memory);
}

static int64_t share_out(Work *work, const void *call, int64_t scratch_vectors) {
    const Batch *batch = call;
    const int64_t threads = batch->parallel && batch->signals > 1 ? batch->threads : 1;
    /* A thread claims long runs of signals, so that two threads seldom write to one cache line. */
    const int64_t each = (batch->signals + threads - 1) / threads;
    Job job = {work, call, batch->signals, each < LANES ? each : vectors_for(each / 4 + 1) * LANES, scratch_vectors, 0};
    if (!batch->signals) return 0;
    if (threads > 1)
        ((Parallel *)(intptr_t)batch->parallel)(serve, &job, (unsigned)threads, 0);
    else
        serve(&job);
    return job.next < job.signals ? -1 : 0;
}

/* The checksum of the sources, by which the binding knows a library that was built from others. */
EXPORT int64_t source_checksum(void) { return SOURCE_CHECKSUM; }

/* Single passes. */

static void channel_work(const void *call, int64_t first, int count, vec *scratch) {
    const ChannelPass *p = call;
    const int parts = (int)p->batch.parts, per_entry = (int)p->batch.per_entry;
    const int64_t m = p->channel.m;
    for (int64_t k = first; k < first + count; k++) {
        const real *q = p->q + k * m * parts, *q_var = p->q_var + k * (per_entry ? m : 1);
        real *s = p->s + k * m * parts, *s_var = p->s_var + k * m;
        Estimates new = channel_pass(&p->channel, k, parts, per_entry, q, q_var, s, s_var, scratch);
        keep_estimates(&p->channel, k, parts, new);
    }
}

EXPORT int64_t channel_forward(const ChannelPass *p) {
    return share_out(channel_work, p, channel_scratch(&p->channel, p->batch.parts));
}

static void channel_gradient_work(const void *call, int64_t first, int count, vec *scratch) {
    const ChannelPass *p = call;
    const int parts = (int)p->batch.parts, per_entry = (int)p->batch.per_entry;
    const int64_t m = p->channel.m, width = m * parts, variances = per_entry ? m : 1;
    real *s = take(&scratch, width), *s_var = take(&scratch, m);
    for (int64_t k = first; k < first + count; k++) {
        ChannelGradient w = {
            .q = p->q + k * width,
            .q_var = p->q_var + k * variances,
            .by_s = p->by_s + k * width,
            .by_s_var = p->by_s_var + k * m,
            .by_noise_var = p->by_noise_var[k],
            .by_q = p->by_q + k * width,
            .by_q_var = p->by_q_var + k * variances,
            .by_first = p->by_first ? p->by_first + k * width : 0,
            .by_second = p->by_second ? p->by_second + k * width : 0,
        };
        if (w.by_noise_var != 0) w.new = channel_pass(&p->channel, k, parts, per_entry, w.q, w.q_var, s, s_var, scratch);
        p->by_noise_var[k] = channel_gradient(&p->channel, k, parts, per_entry, &w);
    }
}

EXPORT int64_t channel_backward(const ChannelPass *p) {
    const int64_t parts = p->batch.parts;
    return share_out(channel_gradient_work, p, channel_scratch(&p->channel, parts) + (parts + 1) * vectors_for(p->channel.m));
}

INLINE Group group_of(const MixturePass *p, int64_t first, int count) {
    Group group = {.count = count, .parts = (int)p->batch.parts, .per_entry = (int)p->batch.per_entry};
    EACH_LANE(lane) {
        const int64_t n = p->prior.n, k = group.signal[lane] = first + fewer(lane, count - 1);
        group.r[lane] = p->r + k * n * group.parts, group.r_var[lane] = p->r_var + k * (group.per_entry ? n : 1);
    }
    return group;
}

static void mixture_work(const void *call, int64_t first, int count, vec *scratch) {
    const MixturePass *p = call;
    const int64_t n = p->prior.n, width = n * p->batch.parts;
    const Group group = group_of(p, first, count);
    Candidate *candidates = load_candidates(&p->prior, &p->prior.estimates, &group, scratch);
    if (p->x) {
        prepare(&p->prior, &group, candidates);
        for (int64_t k = first; k < first + count; k++)
            posterior(&p->prior, &group, candidates, (int)(k - first), p->x + k * width, p->x_var + k * n);
    } else {
        update(&p->prior, &group, candidates, splat(1));
        keep_candidates(&p->prior, &group, candidates);
    }
}

static void mixture_gradient_work(const void *call, int64_t first, int count, vec *scratch) {
    const MixturePass *p = call;
    const int64_t n = p->prior.n, width = n * p->batch.parts;
    const Group group = group_of(p, first, count);
    RowGradient rows[LANES];
    for (int64_t k = first; k < first + count; k++) {
        rows[k - first] = (RowGradient){.by_r = p->by_r + k * width, .by_r_var = p->by_r_var + k * (group.per_entry ? n : 1)};
        if (p->x) rows[k - first].x = p->x + k * width, rows[k - first].by_x = p->by_x + k * width, rows[k - first].by_x_var = p->by_x_var + k * n;
    }
    Candidate *candidates = load_candidates(&p->prior, &p->prior.estimates, &group, scratch);
    load_gradients(&p->prior, &p->by_estimates, &group, candidates);
    (p->x ? posterior_gradient : update_gradient)(&p->prior, &group, candidates, rows);
    keep_gradients(&p->prior, &p->by_estimates, &group, candidates);
}

EXPORT int64_t mixture_pass(const MixturePass *p) { return share_out(mixture_work, p, mixture_scratch(&p->prior)); }
EXPORT int64_t mixture_backward(const MixturePass *p) { return share_out(mixture_gradient_work, p, mixture_scratch(&p->prior)); }

/* GAMP. */

static void measure_work(const void *call, int64_t first, int count, vec *scratch) {
    const Gamp *g = call;
    for (int64_t k = first; k < first + count; k++)
        SPECIALISED(measure_in, g->batch.parts, g->batch.per_entry, g, g->running[k], slot_of(g, k), scratch);
}

static void denoise_work(const void *call, int64_t first, int count, vec *scratch) {
    const Gamp *g = call;
    SPECIALISED(denoise_in, g->batch.parts, g->batch.per_entry, g, first, count, scratch);
}

static void predict_work(const void *call, int64_t first, int count, vec *scratch) {
    const Gamp *g = call;
    (void)scratch;
    for (int64_t k = first; k < first + count; k++)
        SPECIALISED(predict_in, g->batch.parts, g->batch.per_entry, g, g->running[k], slot_of(g, k));
}

EXPORT int64_t gamp_measure(const Gamp *g) { return share_out(measure_work, g, gamp_scratch(g)); }
EXPORT int64_t gamp_denoise(const Gamp *g) { return share_out(denoise_work, g, gamp_scratch(g)); }

/* This one also takes the signals that have stopped off the list of those that are running. */
EXPORT int64_t gamp_predict(Gamp *g) {
    if (share_out(predict_work, g, 0) < 0) return -1;
    if (!g->stops) return 0;
    int64_t first = g->batch.signals; /* those that go on close up towards the ones that are waiting */
    for (int64_t k = first - 1; k >= 0; k--)
        if (g->status[g->running[k]] == MAX_ITERATIONS && !is_final(g, g->running[k]))
            g->running[--first] = g->running[k];
    g->running += first, g->remaining -= first;
    g->batch.signals = fewer(g->batch.signals, g->remaining);
    return 0;
}

static void denoise_gradient_work(const void *call, int64_t first, int count, vec *scratch) {
    denoise_gradient(call, first, count, scratch);
}

static void measure_gradient_work(const void *call, int64_t first, int count, vec *scratch) {
    for (int64_t k = first; k < first + count; k++) measure_gradient(call, k, scratch);
}

EXPORT int64_t gamp_denoise_backward(const Gamp *g) { return share_out(denoise_gradient_work, g, gamp_gradient_scratch(g)); }
EXPORT int64_t gamp_measure_backward(const Gamp *g) { return share_out(measure_gradient_work, g, gamp_gradient_scratch(g)); }

/* The sums over a matrix's rows and columns. */

/* Add the `count` rows from the `first` to the sums of their block. Several rows at once save
 * loading and storing those. I and Q alternate in the lanes. */
INLINE void add_rows(const MatrixSums *p, int64_t block, int64_t first, int count) {
    const int64_t parts = p->batch.parts, width = p->n * parts;
    real *column_squares = p->column_squares + block * width, *columns = p->columns + block * width;
    const real *entries = p->entries + first * width;
    double energy[INTERLEAVED] = {0}, total[INTERLEAVED] = {0}, quadrature[INTERLEAVED] = {0};
    bits odd = {0};
    EACH_LANE(lane) odd[lane] = -(word)(lane % 2);
    EACH_TILE(tile, width) {
        vec squares[INTERLEAVED] = {{0}}, sums[INTERLEAVED] = {{0}};
        EACH_VECTOR_APART(at, tile, width, end, {
            vec down_squares = load(column_squares, at, end);
            vec down = load(columns, at, end);
            for (int k = 0; k < count; k++) {
                vec entry = only(inside(at, end), load(entries + k * width, at, end));
                down_squares += entry * entry, down += entry;
                squares[k] += entry * entry, sums[k] += entry;
            }
            store(column_squares, at, end, down_squares), store(columns, at, end, down);
        })
        for (int k = 0; k < count; k++) {
            energy[k] += add_lanes(squares[k]), total[k] += add_lanes(sums[k]);
            if (parts == 2) quadrature[k] += add_lanes(only(odd, sums[k]));
        }
    }
    for (int k = 0; k < count; k++) {
        p->row_squares[first + k] = (real)energy[k];
        p->rows[(first + k) * parts] = (real)(total[k] - quadrature[k]);
        if (parts == 2) p->rows[2 * (first + k) + 1] = (real)quadrature[k];
    }
}

static void sums_work(const void *call, int64_t first, int count, vec *scratch) {
    const MatrixSums *p = call;
    (void)scratch;
    for (int64_t block = first; block < first + count; block++) {
        int64_t row = block * p->m / p->batch.signals, end = (block + 1) * p->m / p->batch.signals;
        for (; row + INTERLEAVED <= end; row += INTERLEAVED) add_rows(p, block, row, INTERLEAVED);
        for (; row < end; row++) add_rows(p, block, row, 1);
    }
}

EXPORT int64_t matrix_sums(const MatrixSums *p) { return share_out(sums_work, p, 0); }
