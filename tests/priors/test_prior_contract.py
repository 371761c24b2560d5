"""What the layers rely on in every prior, built in or a user's."""

import pytest
import torch
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

from releases.test_subclasses import Alphabet
from torchamp import priors
from torchamp._numerics.trees import map_tensors
from torchamp._simulation import seeded
from torchamp.operators import Wavelet
from torchamp.priors import BernoulliGaussianMixture as Mixture
from torchamp.priors._column_scaled import ColumnScaled

N = 48


class Wiener(torch.nn.Module):
    def forward(self, r, sigma):
        return r / (1 + sigma[:, None] ** 2)


def examples(dtype):
    x = torch.randn(200, N, generator=seeded("examples"), dtype=dtype)
    return (x + 0.5) * (torch.arange(N) % 4 == 0) + x / 10


PRIORS = {
    "default": Mixture,
    "two components": lambda: Mixture(2),
    "held widths": lambda: Mixture(means=[0], variances=[2], fixed=True),
    "oracle": lambda: Mixture(nonzero_fraction=0.2, means=[0], variances=[2], fixed=True),
    "expecting few": lambda: Mixture().expecting(0.05),
    "expecting all": lambda: Mixture().expecting(1),
    "tilted": lambda: ColumnScaled(Mixture().expecting(1), torch.linspace(0.1, 1, N).double()),
    "groups": lambda: priors.Groups(torch.arange(N) % 4),
    "grid": lambda: priors.Clustered((6, 8)),
    "pyramid": lambda: priors.Clustered(Wavelet((4, 12), "haar")),
    "low rank": lambda: priors.LowRankMixture.fit(examples(torch.float64), 3, 4),
    "complex low rank": lambda: priors.LowRankMixture.fit(examples(torch.complex128), 3, 4),
    "non-negative": priors.NonNegative,
    "real symbols": lambda: priors.Symbols([-1, 0, 2]),
    "symbols": lambda: priors.Symbols([0, 1, -1, 1j, -1j]),
    "smooth": lambda: priors.Smooth((2, 4, 6)),
    "denoiser": lambda: priors.Denoiser(Wiener()),
    "a user's": lambda: Alphabet([-1, 0, 2]),
}
ONLY = {"a user's": torch.float64, "low rank": torch.float64, "complex low rank": torch.complex128}
ONLY |= {"non-negative": torch.float64, "symbols": torch.complex128}
CASES = [
    pytest.param((name, dtype), id=f"{name}-{dtype}")
    for name in PRIORS
    for dtype in (torch.float64, torch.complex128)
    if ONLY.get(name, dtype) == dtype
]


@pytest.fixture(params=CASES)
def given(request):
    """A prior, r (2, 3, N) with its variance, and estimates after one update."""
    name, dtype = request.param
    prior, generator = PRIORS[name](), seeded("contract")
    x, noise = torch.randn(2, 2, 3, N, generator=generator, dtype=dtype)
    r_var = 0.05 + 0.1 * torch.rand(2, 3, 1, generator=generator, dtype=torch.float64)
    r = x * (torch.arange(N) % 4 == 0) + r_var.sqrt() * noise
    estimates = prior.start(torch.zeros_like(r), torch.full_like(r_var, prior.power or 0.3))
    return prior, r, r_var, prior.update(r, r_var, estimates)


def test_every_built_in_prior_is_here():
    tested = {type(make()).__name__ for make in PRIORS.values()}
    # UNet is a module for Denoiser, and Diffusion is a Denoiser that needs an extra.
    assert set(priors.__all__) - tested == {"Prior", "UNet", "Diffusion"}


def test_shapes_and_types(given):
    prior, r, r_var, estimates = given
    x, x_var = prior.posterior(r, r_var, estimates)
    assert (x.shape, x.dtype, x_var.shape, x_var.dtype) == (r.shape, r.dtype, r.shape, r_var.dtype)
    assert (x_var >= 0).all()
    for tensor in tree_leaves((estimates, prior.report(estimates))):
        assert tensor.shape[:2] == (2, 3)
        assert tensor.isfinite().all()


def test_each_signal_stands_alone(given):
    prior, *arguments = given
    for method in prior.posterior, prior.update:
        alone = method(*map_tensors(lambda t: t[1, 2], tuple(arguments)))
        assert_close(alone, map_tensors(lambda t: t[1, 2], method(*arguments)))


def test_the_variance_is_r_var_times_the_divergence(given):
    """Tweedie's formula, on which the Onsager term rests."""
    prior, r, r_var, estimates = map_tensors(lambda t: t[0, 0], given)
    nudges = [1e-6, 1e-6j] if r.is_complex() else [1e-6]

    def slopes(nudge):
        up, down = (r + sign * nudge * torch.eye(N, dtype=r.dtype) for sign in (1, -1))
        batch = map_tensors(lambda t: t.expand(N, *t.shape), (r_var, estimates))
        change = prior.posterior(up, *batch)[0] - prior.posterior(down, *batch)[0]
        return (change.diagonal() / (2 * nudge)).real

    divergence = sum(map(slopes, nudges)).mean() / len(nudges)
    x_var = prior.posterior(r, r_var, estimates)[1]
    # The default prior's variance also holds the slight disagreement between its candidates.
    # The weight of a pyramid's shifts is fitted to r, which adds up to one degree of freedom.
    fitted = r_var.item() / N * prior.prefers_white_noise
    assert x_var.mean().item() == pytest.approx((r_var * divergence).item(), rel=0.01, abs=fitted)


def test_one_variance_equals_the_same_for_each_entry(given):
    prior, r, r_var, estimates = given
    for method in [prior.update] if prior.prefers_white_noise else [prior.update, prior.posterior]:
        each, one = (method(r, var, estimates) for var in (r_var.expand(r.shape), r_var))
        assert_close(each, one, rtol=1e-4, atol=1e-5)


def test_rescaling_follows_the_signal(given):
    prior, r, r_var, estimates = given
    if not prior.scale_free:
        assert prior.power > 0
        return
    k = torch.full_like(r_var, 3.0)
    x, x_var = prior.posterior(r, r_var, estimates)
    scaled = prior.posterior(k * r, k**2 * r_var, prior.rescale(estimates, k))
    if isinstance(prior, priors.Denoiser):  # it stays, as the solver holds the power constant
        assert_close(prior.rescale(estimates, k), estimates)
    else:
        assert_close(scaled, (k * x, k**2 * x_var))


def test_offsets_of_zero_move_nothing_and_others_do(given):
    prior, r, r_var, estimates = given
    zeros = {name: offset.double() for name, offset in prior.start_offsets().items()}
    assert_close(prior.move_start(estimates, zeros), estimates)
    for name, zero in zeros.items():
        shift = torch.rand(zero.shape, generator=seeded(name), dtype=zero.dtype)
        moved = prior.move_start(estimates, zeros | {name: shift})
        x, other = (prior.posterior(r, r_var, e)[0] for e in (estimates, moved))
        assert other.isfinite().all()
        assert not torch.allclose(x, other)


def test_no_value_is_read(given):
    prior, *arguments = given
    r, r_var, estimates = map_tensors(lambda t: t.to("meta"), tuple(arguments))
    prior.to("meta")
    assert prior.posterior(r, r_var, prior.update(r, r_var, estimates))[0].is_meta
