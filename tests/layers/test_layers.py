"""The layers against the paper's algorithm written out plainly, and against linear algebra."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchamp
from problems import case, real_and_complex
from torchamp.channels import Gaussian, OneBit
from torchamp.priors import BernoulliGaussianMixture


def algorithm_1(y, A, fraction, noise_var, iterations, per_entry):
    """GAMP for known parameters, with the paper's own formulas for the moments."""
    m, n = A.shape
    A2 = A**2 if per_entry else np.full((m, n), (A**2).mean())
    x, q, q_var = np.zeros(n), np.zeros(m), A2 @ np.full(n, fraction)
    for _ in range(iterations):
        total = q_var + noise_var
        h0, bump = stats.norm.cdf(0, q, total**0.5), stats.norm.pdf(q, 0, total**0.5)
        h1 = q * h0 - q_var * bump
        h2 = (q**2 + q_var) * h0 - q * (q_var**2 + 2 * q_var * noise_var) / total * bump
        U0, U1, U2 = np.where(y > 0, [1 - h0, q - h1, q**2 + q_var - h2], [h0, h1, h2])
        s, s_var = (U1 / U0 - q) / q_var, (1 - (U2 / U0 - (U1 / U0) ** 2) / q_var) / q_var
        r_var = 1 / (A2.T @ s_var)
        r = x + r_var * (A.T @ s)
        slab = fraction * stats.norm.pdf(r, 0, (1 + r_var) ** 0.5)
        slab /= slab + (1 - fraction) * stats.norm.pdf(r, 0, r_var**0.5)
        x = slab * r / (1 + r_var)
        x_var = slab * (r_var / (1 + r_var) + (r / (1 + r_var)) ** 2) - x**2
        q_var = A2 @ x_var
        q = A @ x - q_var * s
    return x, x_var


def known(fraction, variance=1.0):
    return BernoulliGaussianMixture(
        nonzero_fraction=fraction, means=[0], variances=[variance], fixed=True
    )


@pytest.mark.parametrize("per_entry", [False, True])
def test_gamp_is_algorithm_1(per_entry):
    c = case(m=4000, count=1, noise=0.3, double=True)
    layer = torchamp.GAMPLayer(
        known(0.1), OneBit(noise_var=c.noise_var, fixed=True), per_entry=per_entry
    )
    state, problem = layer.start(c.y[0], c.A)
    for count in range(1, 5):
        state = layer(state, problem)
        x, x_var = algorithm_1(c.y[0].numpy(), c.A.numpy(), 0.1, c.noise_var, count, per_entry)
        np.testing.assert_allclose(state.x, x, atol=2e-5)
        np.testing.assert_allclose(state.x_var, x_var, atol=2e-6)


@real_and_complex
@pytest.mark.parametrize("shape", [(120, 40), (40, 120)])
@pytest.mark.parametrize(
    ("algorithm", "matrix"),
    [
        ("gamp", ("gaussian", 0)),
        ("gamp", ("row-gains", 30)),
        ("gamp", ("offset", 1.0)),
        ("gvamp", ("ill-conditioned", 1000)),
        ("gvamp", ("column-gains", 30)),
    ],
)
def test_a_gaussian_problem_converges_to_the_linear_estimate(field, shape, algorithm, matrix):
    c = case("linear", 0.05, True, m=shape[0], n=shape[1], field=field, matrix=matrix, count=2)
    parts = {"prior": known(1.0, 0.5), "channel": Gaussian(noise_var=c.noise_var, fixed=True)}
    got = torchamp.recover(c.y, c.A, algorithm=algorithm, tol=1e-13, max_iterations=2000, **parts)
    precision = c.A.mH @ c.A + c.noise_var / 0.5 * torch.eye(shape[1])
    torch.testing.assert_close(
        got.x, torch.linalg.solve(precision, c.A.mH @ c.y.T).T, atol=2e-4, rtol=0
    )
    exact_error = c.noise_var * precision.inverse().trace().real.item()
    assert got.x_var.sum(-1).mean() == pytest.approx(exact_error, rel=0.1)


def test_recover_repeats_the_layer_that_the_network_stacks():
    y, A, *_ = case()
    stacked = torchamp.UnrolledAMP(7, damping=0.7)(y, A)
    repeated = torchamp.recover(y, A, damping=0.7, max_iterations=7, tol=0)
    torch.testing.assert_close(repeated.x, stacked.x)
    assert repeated.iterations.tolist() == stacked.iterations.tolist() == [7] * len(y)


def test_with_estimation_off_the_starting_values_stay():
    y, A, *_ = case()
    net = torchamp.UnrolledAMP(
        5, prior=BernoulliGaussianMixture(1, nonzero_fraction=0.3), estimate=False
    )
    torch.testing.assert_close(net(y, A).prior.nonzero_fraction, torch.full((8,), 0.3))


def test_gvamp_predicts_z_in_single_precision_when_the_noise_is_next_to_nothing():
    c = case("linear", 0, m=50, n=100, count=2)
    parts = known(1.0), Gaussian(noise_var=1e-5, fixed=True)
    predictions = []
    for A in c.A, c.A.double():
        layer = torchamp.GVAMPLayer(*parts)
        predictions.append(layer(*layer.start(c.y + 100, A)).q.float())
    torch.testing.assert_close(*predictions, atol=0.01, rtol=0)
