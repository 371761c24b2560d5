"""The posterior beside an enumeration of every support, and its coverage in simulations."""

import pytest
import torch
from torch.testing import assert_close

from torchamp import posterior
from torchamp._simulation import seeded
from torchamp.channels import Gaussian, OneBit
from torchamp.priors import BernoulliGaussianMixture

pytestmark = pytest.mark.filterwarnings("ignore::torchamp.ConvergenceWarning")


def normal(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=seeded("enumerated", *shape))


def enumerated(y, A, weights, means, variances, noise_var):
    """The inclusion, the mean and the covariance, summed over each entry's component."""
    half, n = 0.5 + 0.5 * A.is_complex(), A.shape[1]
    labels = torch.cartesian_prod(*[torch.arange(len(weights))] * n)
    mean, var = means[labels].to(A), variances[labels]
    covariance = (A * var[:, None]) @ A.mH + noise_var * torch.eye(len(A))
    gain = torch.linalg.solve(covariance, A * var[:, None]).mH
    miss = (y - mean @ A.T)[..., None]
    fit = (miss.mH @ torch.linalg.solve(covariance, miss)).real.flatten()
    chance = (
        weights[labels].log().sum(-1) - half * (fit + torch.linalg.slogdet(covariance)[1])
    ).softmax(0)
    mean = mean + (gain @ miss)[..., 0]
    second = var.diag_embed() - gain @ (A * var[:, None]) + mean[..., None] @ mean[:, None].conj()
    overall = chance.to(A) @ mean
    covariance = (chance[:, None, None] * second).sum(0) - overall[:, None] * overall.conj()
    return chance @ (labels > 0).double(), overall, covariance


@pytest.mark.parametrize(
    ("n", "dtype", "means", "variances"),
    [
        (12, torch.double, [0.0], [1.0]),
        pytest.param(12, torch.cdouble, [0.0], [1.0], marks=pytest.mark.slow),
        pytest.param(8, torch.double, [0.0, 1.0], [2.0, 0.05], marks=pytest.mark.slow),
    ],
)
def test_the_posterior_is_that_of_an_enumeration(n, dtype, means, variances):
    lags = torch.linspace(0, n - 1, 16)[:, None] - torch.arange(n)
    A = (-((lags / 2) ** 2)).exp() + 0.05 * normal(16, n, dtype=dtype)
    y = A[:, 2] - 0.7 * A[:, 6] + 0.3 * normal(16, dtype=dtype)
    shares = [1 / len(means)] * len(means)
    prior = BernoulliGaussianMixture(
        nonzero_fraction=0.2, weights=shares, means=means, variances=variances, fixed=True
    )
    found = posterior(y, A, prior=prior, channel=Gaussian(noise_var=0.09, fixed=True, ideal=True))
    mixture = [0.8, *(0.2 * share for share in shares)], [0, *means], [0, *variances]
    inclusion, mean, covariance = enumerated(y, A, *torch.tensor(mixture).double(), 0.09)
    assert_close(found.inclusion, inclusion, atol=0.07, rtol=0)
    assert_close(found.sample(1000, generator=seeded(0)).mean(0), mean, atol=0.06, rtol=0)
    assert_close(found.variance(A), (A @ covariance @ A.mH).diagonal().real, atol=0.002, rtol=0.3)


def test_behind_signs_it_is_that_of_importance_sampling():
    lags = torch.linspace(0, 11, 30)[:, None] - torch.arange(12)
    A = (-((lags / 2) ** 2)).exp() + 0.2 * normal(30, 12)
    y = (A[:, 2] - A[:, 8] + 0.3 * normal(30)).sign()
    x = normal(300_000, 12) * (torch.rand(300_000, 12, generator=seeded("support")) < 0.2)
    chance = torch.special.log_ndtr(y * (x @ A.T) / 0.3).sum(-1).softmax(0)
    prior = BernoulliGaussianMixture(nonzero_fraction=0.2, means=[0.0], variances=[1.0], fixed=True)
    found = posterior(y, A, prior=prior, channel=OneBit(noise_var=0.09, fixed=True, ideal=True))
    assert_close(found.inclusion, chance @ (x != 0).double(), atol=0.1, rtol=0)
    assert_close(found.sample(1000, generator=seeded(0)).mean(0), chance @ x, atol=0.15, rtol=0)


def test_of_two_nearly_equal_columns_a_draw_has_one():
    A = normal(60, 40)
    A[:, 1] = A[:, 0] + 1e-4 * normal(60)
    y = A[:, 0] + A[:, 9] + 0.1 * normal(1, 60)[0]
    found = posterior(y, A, channel=Gaussian())
    first, second = (found.sample(200, generator=seeded(0))[:, :2] != 0).T
    assert (first ^ second).float().mean() > 0.85
    assert 0.3 < first.float().mean() < 0.7
    assert found.variance(torch.eye(40)[:2].sum(0, keepdim=True)) < 0.01 * found.variance()[0]
