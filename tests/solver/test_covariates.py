"""Columns whose coefficients have no prior."""

import pickle

import pytest
import torch
from torch.testing import assert_close

import torchamp
from problems import case, every_channel, every_method, measure
from solver.test_instruments import blur, normal, spikes, told_the_support
from torchamp._simulation import snr_db
from torchamp.channels import Channel, Gaussian, OneBit, Quantized, Score
from torchamp.operators import Cosine, Matrix, RandomTransform
from torchamp.operators._inspection import dense
from torchamp.operators._projected import _Projected


def drift(m, count=3):
    return torch.linspace(-1, 1, m, dtype=torch.float64)[:, None] ** torch.arange(count)


def snr(got, x, unit_norm=False):
    return snr_db(got.x, x, unit_norm=unit_norm).median()


def error(got, x):
    return (got.x - x).abs().square().sum(-1)


def confounded(m=150, n=100, count=3, field="real"):
    """Analogue values, with covariates that are correlated with the columns and dwarf A·x."""
    A, x = normal(m, n, field=field), spikes(n, 6, field)
    C = normal(m, count, field=field) + A @ normal(n, count, field=field) / n**0.5
    b = 30 * normal(5, count, field=field)
    return x @ A.T + b @ C.T + 0.05 * normal(5, m, field=field), A, C, x, b


@pytest.mark.parametrize("field", ["real", "complex"])
def test_a_regression_gives_least_squares_and_its_variances(field):
    A, C = (normal(120, k, field=field) * torch.ones(()).double() + 1 for k in (6, 3))
    y = normal(4, 9, field=field).add(3) @ torch.cat([A, C], -1).T + 0.01 * normal(
        4, 120, field=field
    )
    design = torch.cat([A, C], -1)
    best = torch.linalg.lstsq(design, y.T).solution.T
    got = torchamp.recover(y, A, channel=Gaussian(ideal=True), covariates=C)
    assert_close(torch.cat([got.x, got.channel.coefficients], -1), best, atol=1e-3, rtol=0)
    variance = 1e-4 * torch.linalg.inv(design.mH @ design).diagonal()[:6].real.sum()
    assert 0.7 < got.x_var.sum(-1).mean() / variance < 3


@every_method
@pytest.mark.parametrize("count", [3, 50])
def test_it_is_level_with_the_exact_problem_on_the_other_directions(algorithm, count):
    y, A, C, x, b = confounded(count=count)
    rest = torch.linalg.svd(C.double()).U[:, count:]
    options = {"channel": Gaussian(), "algorithm": algorithm}
    exact = torchamp.recover(y.double() @ rest, rest.T @ A.double(), **options)
    network = torchamp.UnrolledAMP(25, damping=0.9, **options)
    for got in torchamp.recover(y, A, covariates=C, **options), network(y, A, covariates=C):
        assert (error(got, x) / error(exact, x)).median() < 1.3
        assert got.channel.noise_var.median() == pytest.approx(0.05**2, rel=0.35)
        assert_close(got.channel.coefficients, b, atol=0.05, rtol=0)


@every_method
@every_channel
@pytest.mark.parametrize("field", ["real", "complex"])
def test_every_channel_is_nearly_as_good_as_with_further_columns(algorithm, kind, field):
    _, A, C, x, b = confounded(m=500, n=60, field=field)
    both = torch.cat([x, b / 40], -1)
    c = measure(torch.cat([A, C], -1), both, kind, 0.01)
    options = {"channel": c.channel, "algorithm": algorithm}
    got, rival = (
        torchamp.recover(c.y, A, covariates=C, **options),
        torchamp.recover(*c[:2], **options),
    )
    ours = torch.cat([got.x, got.channel.coefficients], -1)
    assert snr_db(ours, both, unit_norm=kind == "sign").mean() > c.snr(rival).mean() - 1.5
    truth = x / x.norm(dim=-1, keepdim=True) if kind == "sign" else x
    assert 0.2 < (got.x - truth).abs().square().sum() / got.x_var.sum() < 3


def test_a_drift_under_a_blur_is_not_built_from_spikes():
    (A, x), C = blur("real"), drift(90)
    y, rest = x @ A.T + 0.01 * normal(5, 90), torch.linalg.svd(C).U[:, 3:].float()
    got = torchamp.recover(y + 20 * normal(5, 3) @ C.T.float(), A, channel=Gaussian(), covariates=C)
    best = told_the_support(y @ rest, rest.T @ A, x)
    assert error(got, x).sum() < 1.3 * (best - x).square().sum()


@pytest.mark.parametrize("A", [RandomTransform(2048, 4096), Cosine(4096, normal(4096) > 0)])
def test_a_large_operator_takes_them(A):
    x, C = spikes(4096, 40)[:2], drift(A.shape[0]).float()
    y = A(x) + 0.003 * normal(2, A.shape[0])
    got = torchamp.recover(y + normal(2, 3) @ C.T, A, channel=Gaussian(), covariates=C)
    assert snr(got, x) > snr(torchamp.recover(y, A, channel=Gaussian()), x) - 1
    assert_close(got.channel.coefficients, normal(2, 3), atol=0.01, rtol=0)


def test_a_real_signal_has_complex_coefficients():
    y, A, C, x, b = confounded(field="complex")
    y = y - (x - x.real) @ A.T
    for solve in (
        torchamp.recover,
        lambda *data, channel, **more: torchamp.UnrolledAMP(15, channel=channel)(*data, **more),
    ):
        got = solve(y, A, channel=Gaussian(), covariates=C, real=True)
        assert snr(got, x.real) > 35
        assert_close(got.channel.coefficients, b, atol=0.03, rtol=0)


@pytest.mark.parametrize("told", [None, 0])
def test_an_offset_is_found_beside_them_unless_they_hold_one(told):
    y, A, C, x, b = confounded()
    got = torchamp.recover(y + 5, A, channel=Gaussian(offset=told), covariates=C)
    assert_close(got.channel.offset, torch.full((5,), -5.0), atol=0.03, rtol=0)
    assert_close(got.channel.coefficients, b, atol=0.03, rtol=0)
    own = torchamp.recover(
        y + 5, A, channel=Gaussian(), covariates=torch.cat([C, C[:, :1] ** 0], -1)
    )
    assert not own.channel.offset.any()
    assert_close(own.channel.coefficients[:, -1], -got.channel.offset, atol=0.01, rtol=0)
    assert min(snr(got, x), snr(own, x)) > 35


def test_outliers_are_found_beside_them():
    y, A, C, x, _ = confounded()
    y[:, ::25] += 60
    got = torchamp.recover(y, A, channel=Gaussian(), covariates=C)
    assert snr(got, x) > 35
    assert (got.channel.fault_rate > 0.02).all()


def test_each_signal_may_have_its_own_covariates_gaps_and_noise():
    y, A, _, x, b = confounded()
    C, mask, sigma = normal(5, 150, 3), normal(5, 150, key=1) > -1, normal(5, 150, key=2).exp()
    y = x @ A.T + (C @ b[..., None])[..., 0] + 0.03 * sigma * normal(5, 150)
    arguments = {"covariates": C, "mask": mask, "sigma": sigma}
    got = torchamp.recover(y, A, channel=Gaussian(), **arguments)
    kept = {"covariates": C[2, mask[2]], "sigma": sigma[2, mask[2]]}
    alone = torchamp.recover(y[2, mask[2]], A[mask[2]], channel=Gaussian(), **kept)
    assert (got.x[2] - alone.x).square().sum() < 0.1 * alone.x_var.sum()
    mapped = torch.vmap(lambda y, C: torchamp.recover(y, A, channel=Gaussian(), covariates=C).x)
    assert_close(mapped(y, C), torchamp.recover(y, A, channel=Gaussian(), covariates=C).x)
    for found in got, torchamp.UnrolledAMP(20, channel=Gaussian())(y, A, **arguments):
        assert snr(found, x) > 38
        assert_close(found.channel.coefficients, b, atol=0.03, rtol=0)


@pytest.mark.parametrize("how", ["pool", "snapshots"])
def test_signals_that_share_estimates_keep_their_own_coefficients(how):
    y, A, C, x, b = confounded()
    got = torchamp.recover(y, A, channel=Gaussian(), covariates=C, **{how: True})
    assert snr(got, x) > 30
    assert_close(got.channel.coefficients, b, atol=0.05, rtol=0)


def test_a_channel_of_the_users_own_takes_them_and_its_result_can_be_pickled():
    y, A, C, x, b = confounded()
    got = pickle.loads(pickle.dumps(torchamp.recover(y, A, channel=Plain(), covariates=C)))
    assert got.channel._fields == ("noise_var", "coefficients")
    assert snr(got, x) > 35
    assert_close(got.channel.coefficients, b, atol=0.03, rtol=0)


class Plain(Channel):
    def observe(self, y, unit):
        return (y / unit,)

    def score(self, observed, q, std):
        return Score((observed[0] - q) / std, torch.ones_like(q))


def test_powers_of_time_in_awkward_units_lose_no_precision():
    y, A, *_ = case("linear", count=2)
    C = torch.linspace(1990, 2020, 400, dtype=torch.float64)[:, None] ** torch.arange(4)
    got, scaled = (
        torchamp.recover(y, A, channel=Gaussian(), covariates=each) for each in (C, drift(400, 4))
    )
    assert (got.x - scaled.x).square().sum() < 0.01 * scaled.x_var.sum()


@every_method
@pytest.mark.parametrize("kind", ["sign", "linear"])
def test_a_network_is_differentiable_in_them(algorithm, kind):
    c = case(kind, 0.1, True, m=24, n=10, count=2)
    network = torchamp.UnrolledAMP(3, channel=c.channel, algorithm=algorithm)

    def solve(A, C):
        got = network(c.y, A, covariates=C)
        return got.x, got.channel.coefficients

    inputs = c.A.requires_grad_(), normal(24, 2).double().requires_grad_()
    assert torch.autograd.gradcheck(solve, inputs, fast_mode=True)


@every_method
def test_gaps_and_rows_of_zeros_leave_the_gradient_finite(algorithm):
    y, A, *_ = case("linear", m=60, n=20, count=2)
    network = torchamp.UnrolledAMP(3, channel=Gaussian(), algorithm=algorithm)
    options = {"covariates": torch.linspace(0, 1, 60), "mask": torch.arange(60) < 55}
    network(y, A.requires_grad_(), **options).x.sum().backward()
    assert A.grad.isfinite().all()


@pytest.mark.parametrize("convert", [torch.clone, torch.Tensor.to_sparse])
def test_timestamps_keep_their_digits(convert):
    y, A, *_ = case("linear", count=2)
    C = convert((1_700_000_000 + 60 * torch.arange(400)[:, None]) ** torch.arange(2))
    got = torchamp.recover(y + torch.arange(400) * 0.06, A, channel=Gaussian(), covariates=C)
    assert got.channel.coefficients[:, 1].tolist() == pytest.approx([1e-3] * 2, rel=1e-3)


@pytest.mark.parametrize("solve", [torchamp.recover, torchamp.UnrolledAMP(2)])
def test_covariates_that_cannot_be_told_apart_are_refused(solve):
    (y, A, *_), C = case(count=2, n=4), drift(400).float()
    only_in_gaps = (torch.arange(400) < 5).float()[:, None]
    for columns, more, message in [
        (torch.cat([C, C[:, 1:2] - 3 * C[:, :1]], -1), {}, "Covariate 3 .* repeats"),
        (torch.cat([C, 0 * C], -1), {}, "Covariate 3 .* is zero"),
        (only_in_gaps, {"mask": torch.arange(400) >= 5}, "Covariate 0 .* rows that were measured"),
        (normal(400, 400), {}, "400 covariates for 400 measurements"),
        (C, {"mask": torch.arange(400) < 3}, "3 covariates for 3 measurements"),
        (A, {}, "every column of A"),
        (C.T, {}, r"pass covariates\.T"),
        (C.expand(5, -1, -1), {}, "batch axes"),
        (C * 1j, {}, "complex but y is real"),
        (C / 0, {}, "NaN or infinity"),
    ]:
        with pytest.raises(ValueError, match=message):
            solve(y, A, covariates=columns, **more)


def test_covariates_may_not_repeat_an_offset_or_hide_the_thresholds():
    y, A, *_ = case(count=2)
    with pytest.raises(ValueError, match="or the offset"):
        torchamp.recover(y, A, channel=OneBit(offset=0), covariates=drift(400))
    for channel in OneBit(thresholds=0.3), Quantized([0.3]):
        with pytest.raises(ValueError, match="hides the scale"):
            torchamp.recover(y > 0, A, channel=channel, covariates=drift(400))


def test_the_long_form_of_a_projected_matrix_has_its_entries():
    A, basis, transfer = normal(12, 5), normal(3, 12, 2, field="complex"), normal(3, 2, 5) * 1j
    projected = _Projected(Matrix(A), basis, transfer)
    assert_close(dense(projected), A - basis @ transfer)
    assert_close(dense(projected.H), (A - basis @ transfer).mH)
