"""`posterior` with every kind of problem that `recover` takes."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

from problems import draw, real_and_complex
from torchamp import GAMPLayer, UnrolledAMP, posterior, recover
from torchamp._cross_validation import _hidden
from torchamp._simulation import draw_signals, seeded
from torchamp.channels import Gaussian, OneBit, Quantized
from torchamp.operators import Convolution, Cosine, RandomTransform
from torchamp.operators._inspection import dense
from torchamp.priors import (
    Clustered,
    Denoiser,
    Groups,
    LowRankMixture,
    NonNegative,
    Smooth,
    Symbols,
)

pytestmark = pytest.mark.filterwarnings("ignore::torchamp.ConvergenceWarning")
PULSE = (-0.5 * (torch.arange(-6.0, 7) / 1.5) ** 2).exp()
CHANNELS = {"analogue": Gaussian(), "signs": OneBit(), "bits": Quantized.uniform(4, 0.1)}


def normal(*shape, dtype=torch.float32):
    return torch.randn(shape, dtype=dtype, generator=seeded("posterior", *shape))


def noisy(z, share=0.05):
    return z + share * z.std() * normal(*z.shape, dtype=z.dtype)


def spread_over_error(found, x, count=32):
    """Under a right posterior a draw is as far from their mean as the truth is."""
    draws = found.sample(count, generator=seeded("draws"))
    assert draws.shape == (count, *x.shape)
    assert draws.dtype == found.solution.x.dtype
    return draws.var(0).sum() / (draws.mean(0) - x).abs().square().sum()


@real_and_complex
@pytest.mark.parametrize("channel", CHANNELS)
@pytest.mark.parametrize("matrix", ["random", pytest.param("correlated", marks=pytest.mark.slow)])
def test_the_draws_spread_as_the_error_does(field, channel, matrix):
    (A, x), lags = draw(240, 80, 6, field), torch.arange(80)
    A = A if matrix == "random" else A @ (0.7 ** (lags - lags[:, None]).abs()).to(A)
    y = CHANNELS[channel].measure(noisy(x @ A.T / (x @ A.T).std() * 0.3))
    x = x / x.norm(dim=-1, keepdim=True) if channel == "signs" else x / (x @ A.T).std() * 0.3
    found = posterior(y, A, channel=CHANNELS[channel])
    assert_close(found.solution.x, recover(y, A, channel=CHANNELS[channel]).x)
    assert 0.5 < spread_over_error(found, x) < 2


class Shrink(nn.Module):
    def forward(self, r, sigma):
        return r / (1 + sigma[:, None] ** 2)


def structured(name):
    x, A = draw_signals(seeded(name), 4, 96, 0.1), normal(64, 96)
    blocks = normal(4, 96) * (normal(4, 12) > 0.7).repeat_interleave(8, -1)
    if name == "non-negative":
        x, prior = x.abs(), NonNegative()
    elif name == "symbols":
        x, prior, A = normal(4, 96).sign(), Symbols([-1, 1]), normal(200, 96)
        return noisy(x @ A.T, 0.8), A, x, prior
    elif name in ("groups", "clustered"):
        x, prior = blocks, Groups(torch.arange(96) // 8) if name == "groups" else Clustered(96)
    elif name == "smooth":
        x, prior = normal(4, 96).cumsum(-1), Smooth(96)
    elif name == "low-rank":
        examples = normal(2004, 8) @ normal(8, 96) + 0.1 * normal(2004, 96)
        x, prior = examples[:4], LowRankMixture.fit(examples[4:], components=1, rank=8)
    else:
        x, prior = normal(4, 96), Denoiser(Shrink())
    return noisy(x @ A.T), A, x, prior


@pytest.mark.parametrize(
    "name", ["non-negative", "symbols", "groups", "clustered", "smooth", "low-rank", "denoiser"]
)
def test_every_prior_has_draws_that_fit_the_measurements(name):
    y, A, x, prior = structured(name)
    noise_var = (x @ A.T - y).var() if name == "denoiser" else None  # which it could not tell
    found = posterior(
        y, A, prior=prior, channel=Gaussian(noise_var=noise_var, fixed=bool(noise_var))
    )
    assert 0.4 < spread_over_error(found, x) < 2.5
    assert (found.sample(4, generator=seeded(1)) @ A.T - y).std() < 2 * (x @ A.T - y).std()
    if name in ("smooth", "low-rank", "denoiser"):
        with pytest.raises(ValueError, match=f"Under {type(prior).__name__}.*Use `interval`"):
            _ = found.inclusion
    else:
        assert ((found.inclusion > 0.5) == (x != 0)).float().mean() > 0.93
    if name in ("non-negative", "symbols"):
        assert (
            (found.sample(4) >= 0).all()
            if name == "non-negative"
            else (found.sample(4).abs() == 1).all()
        )


@pytest.mark.parametrize(
    ("flaw", "words"),
    [
        ("offset", "an offset of -3"),
        ("outliers", "outliers in"),
        ("drift", "correlated noise"),
        ("covariates", "iterations. Samples"),
        ("gaps", "iterations. Samples"),
        ("units", "columns in units of their own"),
    ],
)
def test_what_was_found_is_said_and_is_sampled_in_the_users_terms(flaw, words):
    (A, x), options = draw(160, 80, 3), {}
    y = noisy(x @ A.T)
    if flaw == "offset":
        y = y + 3
    elif flaw == "outliers":
        y[:, ::20] += 5
    elif flaw == "drift":
        y = y + 0.01 * normal(3, 160).cumsum(-1)
    elif flaw == "covariates":
        y, options = y + 9 * normal(160), {"covariates": normal(160)}
    elif flaw == "gaps":
        options = {"mask": normal(160, 3).T > -1}
    else:
        A, x = A * (units := 10 ** normal(80)), x / units
    found = posterior(y, A, channel=Gaussian(), **options)
    assert all(words in text for text in found.methods)
    low, high = found.interval()
    assert ((low <= x) & (x <= high))[x != 0].float().mean() > 0.7
    assert (A.norm(dim=0) * (high - low)).norm() < (A.norm(dim=0) * x).norm()


@pytest.mark.parametrize(
    "kind",
    [
        "one",
        "axes",
        "matrices",
        pytest.param("pool", marks=pytest.mark.slow),
        "snapshots",
        "real",
        "network",
        "layer",
    ],
)
def test_the_results_have_the_shapes_of_the_solution(kind):
    A, x = draw(200, 50, 4, "complex" if kind == "real" else "real")
    x, options = (x.real, {"real": True}) if kind == "real" else (x, {})
    x = {"one": x[0], "axes": x.view(2, 2, 50), "snapshots": x[0] * normal(4, 50)}.get(kind, x)
    A = normal(4, 200, 50) if kind == "matrices" else A
    options |= {kind: True} if kind in ("pool", "snapshots") else {}
    own = {"network": UnrolledAMP(3), "layer": GAMPLayer(per_entry=True, damping=0.7)}
    options |= {"algorithm": own[kind]} if kind in own else {}
    found = posterior(OneBit().measure(noisy((A @ x[..., None].to(A))[..., 0])), A, **options)
    x = x / x.norm(dim=-1, keepdim=True)
    assert found.inclusion.shape == found.variance().shape == found.interval()[0].shape == x.shape
    assert found.score.shape == found.solution.status.shape == torch.Size(np.shape(found.methods))
    assert (found.score > 3).all()
    assert_close(found.sample(2).norm(dim=-1), torch.ones(2, *x.shape[:-1]))
    assert 0.2 < spread_over_error(found, x) < 5


def test_an_operator_that_is_too_large_to_form_is_sampled():
    A, x = RandomTransform(8000, 16384), draw_signals(seeded("large"), 1, 16384, 0.05)
    found = posterior(noisy(A(x)), A, channel=Gaussian())
    assert 0.8 < spread_over_error(found, x, 8) < 1.25


@pytest.mark.slow
def test_a_long_record_is_sampled_where_it_matters():
    A, x = Convolution(PULSE, 2000), draw_signals(seeded("long"), 1, 2000, 0.02)[0]
    found = posterior(noisy(A(x)), A, channel=Gaussian())
    assert "EP in windows" in found.methods
    low, high = found.interval()
    assert ((low <= x) & (x <= high))[x != 0].float().mean() > 0.85


def test_the_error_map_of_a_record_shows_its_gaps():
    taken, basis = torch.arange(200) % 50 >= 8, Cosine(200).H
    x = normal(200) / (1 + (torch.arange(200) / 30) ** 4)
    found = posterior(noisy(basis(x), 0.01), basis, mask=taken, channel=Gaussian())
    assert "envelope" in found.methods
    assert (found.inclusion == 1).all()
    var, error = found.variance(basis), basis(found.solution.x - x).square()
    assert var[~taken].mean() > 30 * var[taken].mean()
    assert 0.2 < error[~taken].sum() / var[~taken].sum() < 5


def test_the_score_prefers_the_basis_in_which_the_signal_is_sparse():
    A, x = draw(80, 96, 2)
    y, basis = noisy(Cosine(96).H(x) @ A.T), dense(Cosine(96).H)
    right, wrong = (posterior(y, each, channel=Gaussian()).score for each in (A @ basis, A))
    assert (right > wrong + 10).all()


def test_the_score_hides_runs_as_long_as_the_gaps():
    taken = torch.arange(1000) % 125 >= 10
    folds = torch.stack([_hidden(fold, taken) for fold in range(10)])
    assert torch.equal(folds.sum(0), taken.long())
    assert 8 < folds.sum() / (folds & ~folds.roll(1, -1)).sum() < 11


def test_summaries_are_repeatable_and_draws_follow_the_seed():
    A, x = draw(120, 60, 2)
    one, other = (posterior(noisy(x @ A.T), A, channel=Gaussian()) for _ in range(2))
    assert torch.equal(one.variance(A), other.variance(A))
    assert torch.equal(one.sample(2, generator=seeded(0)), other.sample(2, generator=seeded(0)))
    assert not torch.equal(one.sample(2), one.sample(2))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda found: found.sample(0), "whole number from 1"),
        (lambda found: found.interval(95), "such as 0.95"),
        (lambda found: found.variance(torch.ones(60, 3)), "a column for each entry"),
    ],
)
def test_mistakes_are_explained(ask, message):
    A, x = draw(120, 60, 2)
    with pytest.raises(ValueError, match=message):
        ask(posterior(x @ A.T > 0, A))


def test_a_reused_buffer_changes_nothing_and_a_changed_matrix_is_noticed():
    A, x = draw(120, 40, 2)
    y, A = noisy(x @ A.T).numpy(), A.numpy()
    found, wanted = (posterior(each, A, channel=Gaussian()) for each in (y, y.copy()))
    y[:] = 1
    assert_close(found.score, wanted.score)
    assert_close(found.variance(np.ones(40)), wanted.variance(np.ones((1, 40)))[:, 0])
    A[:, 0] *= 2
    with pytest.raises(ValueError, match="changed in place"):
        found.sample(1)
