from functools import partial

import numpy as np
import pytest
import torch
from sklearn.linear_model import Lasso, orthogonal_mp
from torch.testing import assert_close

from problems import case
from torchamp import ConvergenceWarning, baselines
from torchamp._simulation import add_noise, draw_matrix, draw_signals, quantize, seeded, snr_db

N, SPARSITY = 60, 6
GREEDY = [baselines.iht, baselines.omp, baselines.cosamp]
TOLD_SPARSITY = [baselines.back_projection, *GREEDY, baselines.biht]
CLASSICAL = {f.__name__: partial(f, sparsity=SPARSITY) for f in TOLD_SPARSITY}
CLASSICAL["l1"] = partial(baselines.l1, penalty=1.0)
each_method = pytest.mark.parametrize("method", CLASSICAL.values(), ids=CLASSICAL)


def problem(m=240, n=N, count=4, noise_var=0.0, seed=0, **matrix):
    generator = seeded("baselines", seed)
    A = draw_matrix(generator, m, n, **matrix).double()
    x = draw_signals(generator, count, n, 0.1).double()
    return quantize(add_noise(generator, x @ A.T, noise_var)), A, x


@pytest.mark.parametrize(("m", "sparsity"), [(25, 6), (60, 30), (240, 6), (240, 60)])
def test_omp_matches_scikit_learn(m, sparsity):
    y, A, _ = problem(m)
    expected = orthogonal_mp(A.numpy(), y.T.numpy(), n_nonzero_coefs=sparsity).T
    np.testing.assert_allclose(baselines.omp(y, A, sparsity), expected, atol=1e-8)


@pytest.mark.parametrize("m", [25, 240])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_l1_matches_scikit_learn(m, dtype):
    y, A, _ = problem(m, kind="column-gains", level=5)
    lasso = Lasso(0.7 / m, fit_intercept=False, tol=1e-12, max_iter=100_000)
    expected = lasso.fit(A.numpy(), y.T.numpy()).coef_
    np.testing.assert_allclose(baselines.l1(y, A.to(dtype), 0.7), expected, atol=2e-3)


def test_l1_warns_when_it_stops_early():
    y, A, _ = problem()
    with pytest.warns(ConvergenceWarning, match="max_iterations"):
        baselines.l1(y, A, 0.1, max_iterations=2)


@pytest.mark.parametrize(("m", "noise_var"), [(200, 0.0), (800, 0.05)])
def test_tuned_l1_is_as_good_as_any_on_fresh_problems(m, noise_var):
    penalty = baselines.tune_l1(*problem(m, 200, 40, noise_var, seed=1))
    y, A, x = problem(m, 200, 40, noise_var)
    best = max(snr_db(baselines.l1(y, A, p), x).mean() for p in np.geomspace(0.3, 3, 12))
    assert snr_db(baselines.l1(y, A, penalty), x).mean() > best - 0.15


@pytest.mark.parametrize("method", GREEDY)
@pytest.mark.parametrize("is_complex", [False, True])
def test_greedy_methods_are_exact_without_quantisation(method, is_complex):
    _, A, x = problem(50)
    if is_complex:
        A, x = A + 1j * problem(50, seed=1)[1], x * (1 - 2j)
    assert_close(method(x @ A.T, A, SPARSITY), x, atol=1e-3, rtol=0)


@pytest.mark.parametrize("method", GREEDY)
def test_greedy_methods_are_least_squares_when_nothing_is_zero(method):
    y, A, _ = problem()
    assert_close(method(y, A, N), torch.linalg.lstsq(A, y.T).solution.T)


@pytest.mark.parametrize("method", GREEDY)
@pytest.mark.parametrize("sparsity", [55, N])
def test_repeated_and_empty_columns_are_harmless(method, sparsity):
    y, A, _ = problem(n=10)
    wide = torch.cat([A.repeat(1, 5), 0 * A], 1).float()
    fit = (A @ torch.linalg.lstsq(A, y.T).solution).T.float()
    assert_close(method(y, wide, sparsity) @ wide.T, fit, atol=1e-3, rtol=0)


def test_back_projection_keeps_the_largest_entries():
    y, A = torch.tensor([1.0, -1.0]), torch.tensor([[1.0, 0.0, 2.0], [0.5, 3.0, 1.0]])
    assert baselines.back_projection(y, A).tolist() == [0.5, -3, 1]
    assert baselines.back_projection(y, A, 2).tolist() == [0, -3, 1]


def test_biht_fits_the_signs_and_beats_a_linear_fit():
    y, A, x = problem(600, count=16)
    estimate = baselines.biht(y, A, SPARSITY)
    assert (quantize(estimate @ A.T) == y).double().mean() > 0.99
    assert (estimate.count_nonzero(-1) == SPARSITY).all()
    assert_close(estimate.norm(dim=-1), torch.ones(16).double())
    assert snr_db(estimate, x).mean() > snr_db(baselines.omp(y, A, SPARSITY), x).mean() + 5


def test_amp_gains_from_modelling_the_signs():
    y, A, x = problem(1000, 200, count=8)
    linear = snr_db(baselines.back_projection(y, A, 20), x).mean()
    awgn = snr_db(baselines.amp_awgn(y > 0, A), x).mean()
    oracle = snr_db(baselines.amp_oracle(y, A, 0.1, 0.0), x).mean()
    assert linear + 2 < awgn < oracle - 5


@each_method
def test_batches_broadcast_and_signals_stand_alone(method):
    ys, As, _ = zip(*(problem(count=3, seed=seed) for seed in range(2)), strict=True)
    together = method(torch.stack(ys), torch.stack(As)[:, None])
    alone = [torch.stack([method(row, A) for row in y]) for y, A in zip(ys, As, strict=True)]
    assert_close(together, torch.stack(alone))
    assert method(ys[0][0], torch.stack(As)).shape == (2, N)
    assert method(ys[0][:0], As[0]).shape == (0, N)


def test_a_silent_row_among_analogue_values_is_not_read_as_bits():
    _, A, x = problem()
    x[0] = 0
    assert_close(baselines.omp(x @ A.T, A, SPARSITY), x)


@each_method
def test_signs_may_be_bits_and_results_take_the_precision_of_a(method):
    y, A, _ = problem()
    expected = method(y, A.float())
    assert expected.dtype == torch.float32
    assert_close(method(y > 0, A.float()), expected)
    assert_close(method((y > 0).int().numpy(), A.float().numpy()), expected)


@each_method
def test_complex_signs(method):
    _, A, x = problem()
    A, x = A + 1j * problem(seed=1)[1], x * (1 - 2j)
    assert snr_db(method(quantize(x @ A.T), A), x).min() > 8


@each_method
def test_a_zero_matrix_gives_zero(method):
    assert not method(torch.ones(30), torch.zeros(30, N)).any()


@pytest.mark.parametrize("method", TOLD_SPARSITY)
@pytest.mark.parametrize("scale", [2.0**-30, 2.0**30])
def test_the_scale_of_a_does_not_change_the_direction(method, scale):
    y, A, _ = problem()
    assert snr_db(method(y, scale * A.float(), SPARSITY), method(y, A.float(), SPARSITY)).min() > 50


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y, A: baselines.iht(y, A, 0.1), "integer from 1 to 60"),
        (lambda y, A: baselines.omp(y, A, 61), "integer from 1 to 60"),
        (lambda y, A: baselines.omp(y, A.T, 6), r"\(4, 240\) and \(60, 240\)"),
        (lambda y, A: baselines.omp(y, A.expand(3, -1, -1), 6), "do not broadcast"),
        (lambda y, A: baselines.cosamp(y, A / 0, 6), "A holds a NaN"),
        (lambda y, A: baselines.cosamp(y, A, 6, max_iterations=0), "whole number from 1"),
        (lambda y, A: baselines.biht(y / 2, A, 6), "needs signs"),
        (lambda y, A: baselines.l1(y, A, -1), "0 or more"),
        (lambda y, A: baselines.tune_l1(y, A, y), r"x must be \(4, 60\)"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call(*problem()[:2])


@pytest.mark.parametrize("field", ["real", "complex"])
def test_outlier_pursuit_shrugs_off_the_flips_that_it_is_told_of(field):
    c = case(noise=0, m=1000, n=100, field=field)
    y = c.y * torch.where(torch.arange(1000) % 20 == 0, -1, 1)
    told = baselines.aop(y, c.A, 10, 50 * (1 + y.is_complex()))
    assert snr_db(told, c.x).mean() > snr_db(baselines.biht(y, c.A, 10), c.x).mean() + 6
