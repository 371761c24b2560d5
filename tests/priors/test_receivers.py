"""What a receiver needs: prior probabilities, bit ratios, calibration, and noise for each block."""

import copy
import itertools

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchamp
from torchamp import EPLayer, GAMPLayer, GVAMPLayer, UnrolledAMP, recover
from torchamp._simulation import seeded
from torchamp.channels import Gaussian, OneBit, Quantized
from torchamp.priors import Symbols
from torchamp.priors._tilt import matched

LEVELS = torch.tensor([-3.0, -1.0, 1.0, 3.0])
QAM = (LEVELS[:, None] + 1j * LEVELS).flatten() / 10**0.5
pytestmark = pytest.mark.filterwarnings("ignore::torchamp.ConvergenceWarning")


def link(count, m=32, n=8, noise_var=0.06):
    generator = seeded("link", m, n)
    H = torch.randn(count, m, n, dtype=QAM.dtype, generator=generator) / n**0.5
    sent = torch.randint(16, (count, n), generator=generator)
    w = torch.randn(count, m, dtype=QAM.dtype, generator=generator)
    return (H @ QAM[sent][..., None])[..., 0] + noise_var**0.5 * w, H, sent


def chances(*shape):
    return (2 * torch.randn(shape, generator=seeded("chances"))).softmax(-1)


def test_the_posterior_follows_bayes_rule_with_each_entrys_own_prior():
    prior, r = Symbols(QAM, table := chances(3, 8, 16)), link(3, m=8)[0]
    x, _ = prior.posterior(r, torch.full((3, 1), 0.5), prior.start(r, torch.ones(3, 1)))
    weights = table * (-((r[..., None] - QAM).abs() ** 2) / 0.5).exp()
    assert_close(x, (weights * QAM).sum(-1) / weights.sum(-1))


@pytest.mark.slow
@pytest.mark.parametrize("gaps", [False, True])
def test_each_signal_keeps_its_probabilities_and_its_noise_when_the_batch_is_split(gaps):
    (y, H, _), table, noise = link(4, m=12), chances(4, 8, 16), torch.tensor([0.02, 0.05, 0.1, 0.2])
    mask = torch.arange(12) != torch.arange(4)[:, None] - 9 * (not gaps)

    def solve(k):
        channel = Gaussian(noise_var=noise[k], fixed=True)
        return recover(
            y[k], H[k], prior=Symbols(QAM, table[k]), channel=channel, mask=mask[k], tol=1e-6
        )

    together = solve(slice(None))
    assert_close(together.channel.noise_var, noise)
    for k in range(4):
        assert_close(
            together.prior.probabilities[k], solve(k).prior.probabilities, atol=0.02, rtol=0
        )


def test_a_pool_does_not_mix_the_signals_probabilities():
    y, H, sent = link(6, m=8, noise_var=1.0)
    prior = Symbols(QAM, nn.functional.one_hot(sent, 16))
    found = UnrolledAMP(4, prior=prior, channel=Gaussian())(y, H, pool=True).prior
    assert torch.equal(found.probabilities.argmax(-1), sent)
    assert found.llrs.isfinite().all()


def test_a_known_noise_for_each_signal_gives_signs_their_scale():
    generator, sizes = seeded("signs"), torch.tensor([[1.0], [30.0]])
    A, x = (
        torch.randn(2000, 20, generator=generator),
        sizes * torch.randn(2, 20, generator=generator),
    )
    y = x @ A.T + 2 * sizes * torch.randn(2, 2000, generator=generator) > 0
    found = recover(y, A, channel=OneBit(noise_var=4 * sizes[:, 0] ** 2, fixed=True)).x
    assert_close(found.norm(dim=-1), x.norm(dim=-1), rtol=0.15, atol=0)


def test_the_ratios_are_sionnas():
    mapping = pytest.importorskip("sionna.phy.mapping")
    found = UnrolledAMP(3, prior=Symbols(QAM), channel=Gaussian())(*link(5)[:2]).prior
    theirs = mapping.SymbolLogits2LLRs("app", 4, device="cpu")(found.log_probabilities)
    assert_close(found.llrs, theirs, atol=1e-3, rtol=1e-4)


def test_the_ratios_are_those_of_the_indexs_bits():
    found = UnrolledAMP(3, prior=Symbols(QAM), channel=Gaussian())(*link(5, noise_var=1)[:2]).prior
    bits = torch.tensor(list(itertools.product([0.0, 1.0], repeat=4)))
    assert_close(found.llrs.sigmoid(), found.probabilities @ bits)


@pytest.mark.slow
@pytest.mark.parametrize(("m", "bits", "step"), [(32, 3, 0.43), (64, 2, 0.73)])
def test_the_probabilities_predict_the_error_rates(m, bits, step):
    (u, H, sent), channel = link(6000, m), Quantized.uniform(bits, step)
    found = recover(channel.measure(u), H, prior=Symbols(QAM), channel=channel).prior.probabilities
    predicted, is_wrong = 1 - found.amax(-1), found.argmax(-1) != sent
    assert is_wrong[predicted < 1e-3].float().mean() < 1e-3
    for low in 1e-3, 1e-2, 1e-1:
        some = (low <= predicted) & (predicted < 10 * low)
        assert 0.5 < is_wrong[some].sum() / predicted[some].sum() < 2


@pytest.mark.parametrize("kind", [GAMPLayer, GVAMPLayer, EPLayer])
def test_the_probabilities_follow_a_replaced_denoiser(kind):
    given = []

    class Tempered(kind):
        def denoise(self, r, r_var, estimates):
            given.append((r, factor * r_var))
            return super().denoise(*given[-1], estimates)

    (y, H, sent), factor = link(20), torch.tensor(3.0, requires_grad=True)
    found = UnrolledAMP.from_layers([Tempered(Symbols(QAM), Gaussian(), estimate=False)] * 2)(
        y, H
    ).prior
    r, r_var = given[-1]
    expected = (-((r[..., None] - QAM).abs() ** 2) / r_var[..., None]).softmax(-1)
    assert_close(found.probabilities, expected, atol=1e-3, rtol=0)
    pair = (p.gather(-1, sent[..., None]).sum() for p in (found.probabilities, expected))
    ours, theirs = (torch.autograd.grad(each, factor, retain_graph=True)[0] for each in pair)
    assert_close(ours, theirs, rtol=0.02, atol=0)


@pytest.mark.parametrize("points", [QAM, LEVELS, QAM[[0, 3, 12, 15]], torch.tensor([0.0, 1.0])])
@pytest.mark.parametrize("x_var", [0.0, 1e-3, 0.3])
def test_a_mean_is_matched_even_if_its_variance_is_impossible(points, x_var):
    x = chances(200, len(points)).to(points) @ points
    logs = matched(torch.zeros(1, len(points)), points, x, torch.full((200,), x_var))
    assert_close(logs.exp().to(points) @ points, x, atol=0.02, rtol=0)


def test_the_points_get_their_gradient():
    y, H, _ = (each.to(torch.complex128) for each in link(2, m=8, n=3, noise_var=0.5))

    def solve(points):
        return UnrolledAMP(2, prior=Symbols(points), channel=Gaussian())(y, H).prior.llrs

    assert torch.autograd.gradcheck(
        solve, QAM[[0, 3, 12, 15]].cdouble().requires_grad_(), atol=1e-4
    )


def test_computed_points_pass_on_their_gradient_and_then_serve_as_constants():
    (y, H, _), weights = link(2), QAM.clone().requires_grad_()
    prior = Symbols(weights / weights.abs().square().mean().sqrt())
    network = UnrolledAMP(2, prior=prior, channel=Gaussian(), learn=("damping",))
    first = copy.deepcopy(network)(y, H).x
    for reaches_weights in True, False:
        assert_close(x := network(y, H).x, first)
        x.abs().sum().backward()
        assert (weights.grad is not None) == reaches_weights
        weights.grad = None


def test_a_receiver_is_saved_with_its_trained_points_and_its_knowledge(tmp_path):
    prior = Symbols(nn.Parameter(QAM.clone()), chances(8, 16))
    network = UnrolledAMP(2, prior=prior, channel=Gaussian(noise_var=[0.1, 0.2], fixed=True))
    next(network.parameters()).data.mul_(1.1)
    torchamp.save(network, tmp_path / "receiver.safetensors")
    loaded, (y, H, _) = torchamp.load(tmp_path / "receiver.safetensors"), link(2)
    assert_close(loaded(y, H).x, network(y, H).x)
    assert_close(*(next(each.parameters()) for each in (loaded, network)))


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (lambda: {"prior": Symbols(QAM, chances(8, 16).log())}, "pass their softmax"),
        (lambda: {"prior": Symbols(QAM, nn.Parameter(torch.ones(16)))}, "must sum to 1"),
        (lambda: {"prior": Symbols(QAM, chances(8, 4))}, "each of the 16 points"),
        (lambda: {"prior": Symbols(QAM, chances(2, 8, 16))}, r"call for \(3, 8, 16\)"),
        (lambda: {"channel": Gaussian(noise_var=torch.ones(32))}, "goes in sigma"),
        (lambda: {"channel": Gaussian(noise_var=[1, 0, 1])}, "give a small one"),
        (lambda: {"prior": Symbols(QAM[:3])}, "Use log_probabilities"),
    ],
)
def test_mistakes_are_explained(parts, message):
    with pytest.raises(ValueError, match=message):
        _ = recover(*link(3)[:2], **{"channel": Gaussian()} | parts()).prior.llrs
