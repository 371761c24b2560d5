"""Ten kinds of recovery problem, each with the method that its field would try first.

KINDS maps a name to a function of a seed, which returns (y, A, x, channel, rival). y is (6, M), A
is (M, N), and x and rival are (6, N). All data are simulated. A model wrote these problems from
torchamp's manual alone, without running torchamp.recover on them.
"""

from itertools import combinations_with_replacement

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import nnls
from scipy.signal import lfilter
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist
from scipy.special import expit

from torchamp.channels import Gaussian, OneBit, Quantized

SIGNALS = 6


def sparse(rng, n, k, draw):
    """Make six signals, each with the k values of draw(k) in random places."""
    values = np.array([draw(k) for _ in range(SIGNALS)])
    x = np.zeros((SIGNALS, n), values.dtype)
    for row, entries in zip(x, values, strict=False):
        row[rng.choice(n, k, replace=False)] = entries
    return x


def normal(rng, shape, like):
    """Draw Gaussian values of unit variance, which are complex if `like` is."""
    if np.iscomplexobj(like):
        return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)
    return rng.normal(size=shape)


def noisy(rng, z, snr_db):
    """Add white noise that is snr_db below each row's power."""
    rms = np.sqrt(np.mean(abs(z) ** 2, axis=-1, keepdims=True))
    return z + rms * 10 ** (-snr_db / 20) * normal(rng, z.shape, z)


def unit(x):
    """Scale each row to unit norm."""
    return x / np.maximum(np.linalg.norm(x, axis=-1, keepdims=True), 1e-30)


def adc(u, bits, step):
    """Return the codes of a uniform converter centred on zero, and the middles of their bins."""
    if np.iscomplexobj(u):
        (i, i_middle), (q, q_middle) = adc(u.real, bits, step), adc(u.imag, bits, step)
        return i + 1j * q, i_middle + 1j * q_middle
    half = 2 ** (bits - 1)
    codes = np.clip(np.floor(u / step) + half, 0, 2 * half - 1).astype(int)
    return codes, (codes - half + 0.5) * step


def omp(y, A, k, project=False):
    """Run orthogonal matching pursuit for k steps on each row of y.

    With `project`, columns are judged by what the chosen ones leave of them. That is forward
    stepwise regression, also known as orthogonal least squares.
    """
    x = np.zeros((len(y), A.shape[1]), np.result_type(y, A))
    for row, values in zip(x, y, strict=False):
        chosen, residual, columns = [], values, unit(A.T)
        for _ in range(k):
            scores = abs(columns.conj() @ residual)
            scores[chosen] = -1
            chosen.append(scores.argmax())
            fit = np.linalg.lstsq(A[:, chosen], values, rcond=None)[0]
            residual = values - A[:, chosen] @ fit
            if project:
                last = columns[chosen[-1]]
                columns = unit(columns - np.outer(columns @ last.conj(), last))
        row[chosen] = fit
    return x


def nonnegative(y, A):
    """Solve non-negative least squares for each row of y."""
    return np.array([nnls(A, values, maxiter=30 * A.shape[1])[0] for values in y])


def equation_discovery(seed):
    """Find the six equations of a Lorenz-96 system among all monomials up to degree three.

    The library is built on one trajectory and is not scaled. The derivatives have 30 dB of SNR.
    The rival is SINDy's sequentially thresholded least squares, with a threshold of 0.2.
    """
    rng = np.random.default_rng(seed)

    def flow(_, s):
        return (np.roll(s, -1) - np.roll(s, 2)) * np.roll(s, 1) - s + 8

    times = 5 + 0.1 * np.arange(400)
    states = solve_ivp(flow, (0, times[-1]), rng.normal(2, 3, 6), t_eval=times, rtol=1e-5).y.T
    terms = [t for degree in range(4) for t in combinations_with_replacement(range(6), degree)]
    A = np.array([states[:, list(term)].prod(axis=1) for term in terms]).T
    x = np.zeros((SIGNALS, len(terms)))
    for i in range(6):
        before, two_before, after = (i - 1) % 6, (i - 2) % 6, (i + 1) % 6
        for term, value in ((), 8), ((i,), -1), ((before, after), 1), ((before, two_before), -1):
            x[i, terms.index(tuple(sorted(term)))] = value
    y = noisy(rng, x @ A.T, 30)
    rival = np.zeros_like(x)
    for row, values in zip(rival, y, strict=False):
        kept = np.ones(len(terms), bool)
        for _ in range(10):
            row[:] = 0
            row[kept] = np.linalg.lstsq(A[:, kept], values, rcond=None)[0]
            kept = abs(row) > 0.2
    return y, A, x, Gaussian(), rival


def particle_tomography(seed):
    """Locate 14 particles on a 20 x 20 grid from five views that span only 100 degrees.

    Each pixel is shared between the two nearest detector cells. The rival is NNLS.
    """
    rng = np.random.default_rng(seed)
    across, down = np.indices((20, 20)).reshape(2, -1) - 9.5
    cells = np.arange(28)[:, None] - 13.5
    angles = np.radians(np.linspace(-50, 50, 5) + rng.uniform(-3, 3, 5))
    offsets = np.vstack([across * np.cos(a) + down * np.sin(a) - cells for a in angles])
    A = (1 - abs(offsets)).clip(0)
    A = A[A.any(axis=1)]
    x = sparse(rng, 400, 14, lambda k: rng.lognormal(0, 0.4, k))
    y = noisy(rng, x @ A.T, 30)
    return y, A, x, Gaussian(), nonnegative(y, A)


def network_loss(seed):
    """Find six lossy links from the losses on shortest paths between 24 of 140 routers.

    y is minus the log of the share of 5000 probes that arrive, so loss-free paths have no noise.
    Links that carry exactly the same paths are merged, as is usual. The rival is NNLS.
    """
    rng = np.random.default_rng(seed)
    places = rng.random((140, 2))
    lengths = cdist(places, places)
    graph = np.zeros_like(lengths)
    for node in range(1, 140):
        nearest = np.argsort(lengths[node, :node])[:2]
        graph[node, nearest] = lengths[node, nearest]
    monitors = rng.choice(140, 24, replace=False)
    previous = dijkstra(graph, directed=False, indices=monitors, return_predecessors=True)[1]
    links = {(a, b): j for j, (a, b) in enumerate(zip(*graph.nonzero(), strict=False))}
    pairs = list(zip(*np.triu_indices(24, 1), strict=False))
    A = np.zeros((len(pairs), len(links)))
    for row, (source, target) in zip(A, pairs, strict=False):
        node = monitors[target]
        while node != monitors[source]:
            hop = previous[source, node]
            row[links[max(node, hop), min(node, hop)]] = 1
            node = hop
    A = np.unique(A[:, A.any(axis=0)], axis=1)
    x = sparse(rng, A.shape[1], 6, lambda k: -np.log1p(-rng.uniform(0.02, 0.1, k)))
    y = -np.log(rng.binomial(5000, np.exp(-x @ A.T)) / 5000)
    return y, A, x, Gaussian(), nonnegative(y, A)


def group_testing(seed):
    """Find 8 infected samples among 384 from 96 pools that each read positive or negative.

    Each sample goes into seven pools. A pool is positive if it holds any infected sample, which
    is a sign against the known threshold 0.5. The rival is SCOMP: it clears everyone in a negative
    pool, accepts the sole suspects of positive pools, and then covers the rest greedily.
    """
    rng = np.random.default_rng(seed)
    A = (rng.random((96, 384)).argsort(axis=0) < 7).astype(float)
    x = sparse(rng, 384, 8, np.ones)
    positive = x @ A.T > 0.5
    rival = np.zeros_like(x)
    for row, results in zip(rival, positive, strict=False):
        suspects = A[results] * ~A[~results].any(axis=0)
        row[suspects[suspects.sum(axis=1) == 1].any(axis=0)] = 1
        while (unexplained := suspects @ row == 0).any():
            row[suspects[unexplained].sum(axis=0).argmax()] = 1
    return np.where(positive, 1.0, -1.0), A, x, OneBit(thresholds=np.full(96, 0.5)), rival


def level_steps(seed):
    """Find six jumps in a noisy level that a 4-bit logger records 300 times.

    x holds the jumps, so A is a running sum. The rival is least-squares segmentation of the
    bins' middles by dynamic programming, told the number of jumps.
    """
    rng = np.random.default_rng(seed)
    A = np.tri(300)
    x = sparse(rng, 300, 6, lambda k: rng.uniform(0.8, 2, k) * rng.permutation([-1, 1] * (k // 2)))
    y, middles = adc(x @ A.T + 0.2 * rng.normal(size=(SIGNALS, 300)), 4, 0.75)
    rival = np.zeros_like(x)
    lengths = np.arange(301) - np.arange(301)[:, None]
    for row, values in zip(rival, middles, strict=False):
        # gain[a, b] is the squared error saved by giving samples a to b - 1 their own level.
        sums = np.r_[0, values.cumsum()]
        gain = np.where(lengths > 0, (sums - sums[:, None]) ** 2 / lengths.clip(1), -np.inf)
        best, starts, jumps = np.zeros(301), [], [300]
        for _ in range(6):
            totals = best[:, None] + gain
            best = totals.max(axis=0)
            starts.append(totals.argmax(axis=0))
        for start in reversed(starts):
            jumps.append(start[jumps[-1]])
        row[jumps[1:]] = np.linalg.lstsq(A[:, jumps[1:]], values, rcond=None)[0]
    return y, A, x, Quantized.uniform(4, step=0.75), rival


def mineral_unmixing(seed):
    """Find the shares of four minerals in a pixel, from 180 bands and a library of 120 spectra.

    Each spectrum is a sloping continuum with absorption dips. They come in 30 families of four
    close relatives, and all are positive. The shares add to one. The rival is NNLS.
    """
    rng = np.random.default_rng(seed)
    bands = np.linspace(0, 1, 180)[:, None]
    spectra = []
    for _ in range(30):
        centres, widths = rng.random(5), rng.uniform(0.01, 0.08, 5)
        depths, albedo = rng.uniform(0.1, 0.7, 5), rng.uniform(0.3, 0.8)
        for _ in range(4):
            dips = np.exp(-0.5 * ((bands - centres - rng.normal(0, 0.008, 5)) / widths) ** 2)
            continuum = albedo * (1 + rng.normal(0, 0.2) * (bands[:, 0] - 0.5))
            spectra.append(continuum * np.exp(-dips @ (depths * rng.lognormal(0, 0.25, 5))))
    A = np.array(spectra).T
    x = sparse(rng, 120, 4, lambda k: rng.dirichlet(np.full(k, 2.0)))
    y = noisy(rng, x @ A.T, 45)
    return y, A, x, Gaussian(), nonnegative(y, A)


def case_control(seed):
    """Find four causal variants among 150 from the disease status of 400 people.

    Genotypes are counts of 0, 1 or 2, centred but not scaled. Each block of ten variants is copied
    from a few founder haplotypes, with mutations. A person is a case if the liability, which is
    85% genetic, exceeds zero. The rival is a logistic lasso with the best of four penalties,
    chosen against the truth once for all six traits.
    """
    rng = np.random.default_rng(seed)
    blocks = []
    for _ in range(15):
        founders = rng.random((8, 10)) < rng.uniform(0.1, 0.5, 10)
        copies = founders[rng.integers(8, size=(2, 400))] ^ (rng.random((2, 400, 10)) < 0.04)
        blocks.append(copies.sum(axis=0))
    A = np.hstack(blocks).astype(float)
    A -= A.mean(axis=0)
    x = unit(sparse(rng, 150, 4, lambda k: rng.choice([-1, 1], k) * rng.uniform(0.5, 1.5, k)))
    cases = noisy(rng, x @ A.T, 7.5) > 0
    step, fits = 4 / np.linalg.norm(A, 2) ** 2, []
    for penalty in 3, 6, 12, 24:
        w = ahead = np.zeros_like(x)
        for i in range(300):
            moved = ahead - step * (expit(ahead @ A.T) - cases) @ A
            new = np.sign(moved) * (abs(moved) - step * penalty).clip(0)
            w, ahead = new, new + i / (i + 3) * (new - w)
        fits.append(unit(w))
    rival = min(fits, key=lambda fit: np.linalg.norm(fit - x))
    return np.where(cases, 1.0, -1.0), A, x, OneBit(), rival


def amplifier_model(seed):
    """Find eight terms of a power amplifier's generalised memory polynomial, which is complex.

    The 120 columns are delayed samples of an oversampled signal times even powers of its envelope.
    The linear term is 15 to 30 dB above each other term, so finding it alone gives about 12 dB.
    The rival is forward stepwise regression, told the sparsity.
    """
    rng = np.random.default_rng(seed)
    s = lfilter([0.5, 1, 0.5], [1], normal(rng, 440, 1j))
    s /= np.sqrt(np.mean(abs(s) ** 2)) * 2
    now = np.arange(20, 420)
    columns = [s[now - delay] for delay in range(12)]
    for power in 2, 4, 6:
        for delay in range(12):
            columns += [s[now - delay] * abs(s[now - delay - lag]) ** power for lag in (-1, 0, 1)]
    A = np.array(columns).T
    x = np.ones((SIGNALS, 120), complex)
    x[:, 1:] = sparse(rng, 119, 7, lambda k: 10 ** rng.uniform(-1.5, -0.75, k))
    x *= np.exp(2j * np.pi * rng.random(x.shape))
    y = noisy(rng, x @ A.T, 50)
    return y, A, x, Gaussian(), omp(y, A, 8, project=True)


def random_access(seed):
    """Find 8 active devices among 381 through a complex 3-bit receiver, with near and far users.

    Preambles are the cyclic shifts of three Zadoff-Chu sequences of length 127, so A is a union of
    three orthogonal bases. Powers spread over 25 dB. The gain is set once for all six slots. The
    rival is OMP on the bins' middles, told the number of devices.
    """
    rng = np.random.default_rng(seed)
    n = np.arange(127)
    roots = rng.choice(np.arange(1, 127), 3, replace=False)
    sequences = [np.exp(-1j * np.pi * root * n * (n + 1) / 127) for root in roots]
    A = np.array([np.roll(sequence, shift) for sequence in sequences for shift in n]).T
    x = sparse(rng, 381, 8, lambda k: 10 ** rng.uniform(-1.25, 0, k) * normal(rng, k, A))
    u = x @ A.T + 0.05 * normal(rng, (SIGNALS, 127), A)
    step = float(0.586 * u.real.std())
    y, middles = adc(u, 3, step)
    return y, A, x, Quantized.uniform(3, step=step), omp(middles, A, 8)


def near_field_radar(seed):
    """Locate four scatterers on an 18 x 18 grid from the signs of I and Q in a near-field radar.

    Twenty-five antennas, scattered along 0.6 m, each step through 16 frequencies from 6 to 10 GHz.
    The scene lies 0.3 to 1 m away, and echoes fall with the square of the distance. The rival is
    OMP on the signs, told the number of scatterers.
    """
    rng = np.random.default_rng(seed)
    antennas = np.c_[np.linspace(-0.3, 0.3, 25) + rng.uniform(-0.01, 0.01, 25), np.zeros(25)]
    grid = np.meshgrid(np.linspace(-0.25, 0.25, 18), np.linspace(0.3, 1, 18))
    ranges = cdist(antennas, np.reshape(grid, (2, -1)).T)
    wavenumbers = 2 * np.pi * np.linspace(6e9, 10e9, 16) / 3e8
    A = np.vstack([np.exp(-2j * k * ranges) / ranges**2 for k in wavenumbers])
    x = unit(sparse(rng, 324, 4, lambda k: normal(rng, k, A)))
    u = noisy(rng, x @ A.T, 15)
    y = np.sign(u.real) + 1j * np.sign(u.imag)
    return y, A, x, OneBit(), unit(omp(y, A, 4))


KINDS = {
    kind.__name__: kind
    for kind in (
        equation_discovery,
        particle_tomography,
        network_loss,
        group_testing,
        level_steps,
        mineral_unmixing,
        case_control,
        amplifier_model,
        random_access,
        near_field_radar,
    )
}
