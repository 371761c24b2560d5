"""Records of instruments: correlated noise, rows that repeat others, and long trains of spikes."""

import logging
import warnings

import numpy as np
import pytest
import pywt
import scipy.linalg
import scipy.signal
import torch
from torch.testing import assert_close

import torchamp
from problems import draw, real_and_complex
from torchamp import EPLayer, Status, recover
from torchamp._calibration.nearby import nearby
from torchamp._calibration.support import Regression
from torchamp._posing import whitening
from torchamp._simulation import draw_signals, seeded, snr_db
from torchamp.channels import Gaussian, Quantized
from torchamp.operators import Convolution, Cosine, Matrix, RandomTransform, Samples
from torchamp.operators._band import band_of
from torchamp.operators._inspection import dense

PULSE = (-0.5 * (torch.arange(-8.0, 9) / 2) ** 2).exp()


def normal(*shape, dtype=torch.float32):
    return torch.randn(shape, dtype=dtype, generator=seeded("records", *shape))


def filtered(white, poles):
    noise = scipy.signal.lfilter([1], np.poly(poles), white.numpy())[..., 200:]
    return torch.from_numpy(noise / noise.std()).to(white)


def snr(found, x):
    return snr_db(found.x, x, unit_norm=False)


@pytest.mark.parametrize("poles", [[0.95], [0.9j, -0.9j], [0.5 + 0.7j]])
def test_the_lattice_is_the_inverse_cholesky_factor_of_the_noise(poles):
    reflections = whitening.fitted(filtered(normal(40_200, dtype=torch.cdouble), poles))
    W = whitening.whitened_columns(torch.eye(9, dtype=torch.cdouble), reflections)
    response = scipy.signal.lfilter([1], np.poly(poles), np.eye(1, 500)[0])
    lags = np.array([response[k:] @ response[: 500 - k].conj() for k in range(9)])
    assert_close(
        torch.linalg.inv(W.mH @ W),
        torch.tensor(scipy.linalg.toeplitz(lags / lags[0])).to(W),
        atol=0.03,
        rtol=0,
    )
    assert_close(whitening.log_determinant(reflections, 9), 2 * torch.linalg.slogdet(W)[1])


@real_and_complex
@pytest.mark.parametrize("extra", ["nothing", pytest.param("offset", marks=pytest.mark.slow)])
def test_correlated_noise_is_found_as_if_its_filter_were_known(field, extra):
    (A, x), lags = draw(120, 160, 4, field), torch.arange(120)
    z = x @ A.T
    y = z + 0.1 * z.std() * filtered(normal(4, 320, dtype=z.dtype), [0.95])
    W = torch.linalg.cholesky(0.95 ** (lags - lags[:, None]).abs()).inverse().to(A)
    found = recover(y + 3 * (extra == "offset"), A, channel=Gaussian())
    told = recover(y @ W.T, W @ A, channel=Gaussian(ideal=True))
    assert snr(found, x).mean() > snr(told, x).mean() - 2
    assert snr(found, x).mean() > snr(recover(y, A, channel=Gaussian(ideal=True)), x).mean() + 5
    assert ((found.x - x).abs().square().sum(-1) < 10 * found.x_var.sum(-1)).all()


def test_white_noise_gets_no_further_try(caplog):
    A, x = draw(120, 160, 32)
    with caplog.at_level(logging.DEBUG, "torchamp"):
        recover(x @ A.T + 0.02 * normal(32, 120), A, channel=Gaussian())
    assert not any("correlated" in line for line in caplog.messages)


@pytest.mark.parametrize(("m", "n", "groups"), [(24, 60, 1), (24, 60, 3), (130, 200, 1)])
def test_rows_that_were_referred_to_their_average_count_once(m, n, groups):
    A, x = draw(m, n, 3)
    centring = torch.block_diag(*[torch.eye(m // groups) - groups / m] * groups)
    y, A = (x @ A.T + 0.03 * normal(3, m)) @ centring, centring @ A
    free = torch.linalg.eigh(centring).eigenvectors[:, groups:] if m < 100 else torch.eye(m)[:, :-1]
    options = {"channel": Gaussian(), "algorithm": "gvamp", "tol": 0, "max_iterations": 20}
    independent = recover(y @ free, free.T @ A, **options).x
    assert_close(recover(y, A, **options).x, independent, atol=1e-3, rtol=0)
    y = y + 0.03 * (torch.arange(m) % (m // groups) == 0)  # which makes them measure the noise
    assert torch.dist(recover(y, A, **options).x, independent) > 1e-2


def cosines(n, taken):
    return Samples(n, taken) @ Cosine(n).H


def ratios(found, x):
    return (found.x - x).abs().square().sum(-1) / found.x_var.sum(-1)


@pytest.mark.parametrize(
    ("n", "share"), [(200, 0.6), (200, 1), pytest.param(4096, 1, marks=pytest.mark.slow)]
)
def test_noise_that_slow_entries_could_give_is_found_too(n, share):
    A = cosines(n, taken := torch.rand(n, generator=seeded("times")) < share)
    x = torch.zeros(2, n).index_fill(-1, torch.tensor([0.21, 0.5, 0.77]).mul(n).long(), 1)
    y = A(x) + 0.2 * A(x).std() * filtered(normal(2, 200 + int(taken.sum())), [0.95])
    found, white = (recover(y, A, channel=Gaussian(ideal=ideal)) for ideal in (False, True))
    assert snr(found, x).mean() > snr(white, x).mean() + 8
    assert ((found.x.square() > 9 * found.x_var).sum(-1) < 6).all()
    assert (ratios(found, x) < 10).all()


def test_behind_a_quantiser_such_noise_shows_in_the_variance():
    A, x = cosines(200, torch.ones(200, dtype=bool)), torch.zeros(4, 200)
    x[:, [42, 100, 154]] = 1
    u, channel = A(x) + 0.03 * filtered(normal(4, 400), [0.95]), Quantized.uniform(8, 0.004)
    assert ((ratio := ratios(recover(channel.measure(u), A, channel=channel), x)) < 5).all()
    assert (ratio > 0.2).all()


def test_the_filtered_operator_has_its_adjoint():
    reflections = torch.tensor([0.9, -0.5j, 0.2 + 0.1j, 0], dtype=torch.cdouble)
    A = whitening.Whitened(Matrix(normal(9, 9, dtype=torch.cdouble)), reflections)
    assert_close(dense(A.H), dense(A).mH)


@pytest.mark.parametrize("n", [200, pytest.param(2000, marks=pytest.mark.slow)])
def test_gaps_in_runs_are_filled_nearly_as_by_the_true_spectrum(n):
    k, A = torch.arange(n), cosines(n, (torch.arange(n) + 20) % 50 >= 6)
    spectrum = (1 + ((k / n - 0.12) / 0.04) ** 2) ** -2
    x = spectrum.sqrt() * normal(2, n)
    y, entries = A(x) + 1e-3 * normal(2, A.shape[0]), dense(A).double()
    covariance = entries * spectrum @ entries.T + 1e-6 * torch.eye(len(entries))
    wiener = torch.linalg.solve(covariance, y.double().T).T @ entries * spectrum
    found = recover(y, A, channel=Gaussian())
    assert torch.dist(found.x, x) < 1.6 * torch.dist(wiener, x)
    assert ((ratios(found, x) < 5) & (ratios(found, x) > 0.1)).all()


@pytest.mark.parametrize(
    "A",
    [
        Convolution(PULSE, 600),
        Convolution(0.7 ** torch.arange(20.0), 600, mode="causal"),
        Convolution(PULSE * (1j * torch.arange(17)).exp(), 600, mode="valid"),
        Convolution(PULSE, 605, mode="circular"),
        Matrix(dense(Convolution(PULSE, 400, mode="circular")).roll(9, 0)),
        Samples(1200, torch.arange(1200) % 100 >= 40) @ Convolution(PULSE, 1200),
        Matrix(dense(Convolution(PULSE, 400, mode="full"))),
    ],
)
@pytest.mark.slow
def test_windows_give_the_iterations_of_the_whole_record(A, monkeypatch):
    x = draw_signals(seeded("spikes"), 1, A.shape[1], 0.03)
    y, network = (
        A(x) + 0.05 * normal(1, A.shape[0]),
        torchamp.UnrolledAMP.from_layers([EPLayer(channel=Gaussian())] * 4),
    )
    band, windowed = band_of(A), network(y, A).x
    rebuilt = torch.zeros(A.shape, dtype=A.dtype).scatter(-1, band.columns(), band.entries(A))
    assert_close(rebuilt, dense(A), atol=1e-5, rtol=0)
    monkeypatch.setattr("torchamp.layers._ep.band_of", lambda A: None)
    assert torch.dist(windowed, whole := network(y, A).x) < 0.02 * whole.norm()


@pytest.mark.parametrize(
    "A",
    [
        RandomTransform(500, 500),
        Convolution(normal(200), 600),
    ],
)
def test_other_operators_have_no_band(A):
    assert band_of(A) is None


@pytest.mark.slow
@pytest.mark.parametrize("n", [1100, 4000])
@pytest.mark.parametrize("mode", ["same", "circular"])
def test_a_long_train_of_spikes_comes_near_its_known_support(n, mode):
    A, x = Convolution(PULSE, n, mode=mode), draw_signals(seeded("train"), 1, n, 0.03, "binary")[0]
    y = A(x) + 0.01 * normal(n)
    found, told = recover(y, A, channel=Gaussian()), torch.zeros(n)
    told[x != 0] = torch.linalg.lstsq(A(torch.eye(n)[x != 0]).T, y).solution
    assert found.status == Status.CONVERGED
    assert torch.dist(found.x, x) < 2 * torch.dist(told, x)


@real_and_complex
def test_the_error_around_an_entry_is_that_of_an_enumeration(field):
    dtype = torch.cdouble if field == "complex" else torch.double
    A = dense(Convolution(PULSE.double(), 8)).to(dtype)
    x, y = (
        torch.eye(8, dtype=dtype)[4],
        A[:, 3:6] @ torch.tensor([0.5, 0, 0.5]).to(A) + 0.05 * normal(8, dtype=dtype),
    )
    logs, errors, half = [], [], 0.5 + 0.5 * dtype.is_complex
    for mask in torch.cartesian_prod(*[torch.tensor([False, True])] * 8):
        if mask.sum() <= 3:
            covariance = A[:, mask] @ A[:, mask].mH + 0.01 * torch.eye(8)
            weights = torch.linalg.solve(covariance, y)
            fit = (y.conj() @ weights).real + torch.linalg.slogdet(covariance)[1]
            logs.append(mask.sum() * np.log(1 / 8) - half * fit)
            errors.append(((A.mH @ weights) * mask - x).abs().square())
    found = nearby(Regression(Matrix(A), y, torch.full((8,), 100.0).double(), None), x, None)
    chances, errors = torch.stack(logs).softmax(0), torch.stack(errors)
    totals = errors.sum(-1)
    rare = errors[totals.where((totals >= totals[:, None]).double() @ chances >= 0.015, 0).argmax()]
    assert_close(found.error, max(chances @ errors, rare / 9, key=sum), atol=1e-5, rtol=1e-4)


@pytest.mark.slow
def test_blurred_rows_of_a_photograph_come_back_no_worse_than_they_went_in():
    """A sparse prior would turn them into spikes."""
    x = torch.tensor(pywt.data.camera()[60::128, ::4], dtype=torch.float32) / 255
    A = Convolution((-0.5 * (torch.arange(-6.0, 7) / 1.5) ** 2).exp() / 3.76, 128)
    y = A(x) + 0.003 * torch.randn(x.shape, generator=seeded("rows"))
    error = (recover(y, A, channel=Gaussian()).x - x).square().sum(-1)
    assert (error < (y - x).square().sum(-1)).all()


@pytest.mark.parametrize("A", [Matrix(normal(196, 784)), RandomTransform(196, 784)])
def test_signs_in_which_no_entry_stands_out_get_no_sparse_start(A, caplog):
    x = torch.rand(784, generator=seeded("x"))
    with caplog.at_level("DEBUG", "torchamp"), warnings.catch_warnings(action="ignore"):
        found = torchamp.recover(A(x).sign(), A)
    assert " start on" not in caplog.text
    assert torch.cosine_similarity(found.x, x, dim=0) > 0.3  # back-projection gives 0.37


@pytest.mark.parametrize(("distance", "size"), [(3, 1j), (10, 0.04)])
def test_a_second_source_is_neither_an_envelope_nor_correlated_noise(distance, size):
    sines, each = torch.linspace(-1.1, 1.1, 81).sin(), torch.eye(81, dtype=torch.cfloat)
    A = (1j * torch.pi * torch.outer(torch.arange(40), sines)).exp()
    x = (each + size * each.roll(distance, -1))[10:70:2]
    noise = torch.randn(30, 40, dtype=torch.cfloat, generator=seeded("sources"))
    got = recover(x @ A.T + 0.01 * noise, A, channel=Gaussian())
    assert snr_db(got.x, x, unit_norm=False).min() > 40


def test_the_weakest_of_many_clean_tones_is_no_correlated_noise():
    A = (2j * torch.pi * torch.outer(torch.arange(80), torch.arange(96)) / 96).exp()
    x = torch.zeros(12, 96, dtype=torch.cfloat)
    x[:, 3::6] = torch.randn(12, 16, dtype=torch.cfloat, generator=seeded("tones")).sgn()
    x[:, 45] *= 0.1
    noise = torch.randn(12, 80, dtype=torch.cfloat, generator=seeded("noise"))
    got = recover(x @ A.T + 0.008 * noise, A, channel=Gaussian())
    assert snr_db(got.x, x, unit_norm=False).min() > 50


@pytest.mark.parametrize("taken", [slice(96), torch.randperm(144, generator=seeded("rows"))[:96]])
def test_a_multiplet_of_clean_lines_is_no_envelope(taken):
    A, x = dense(Cosine(144)).T[taken], torch.zeros(6, 144)
    x[:, 50:74:3] = normal(6, 8).sign() * torch.linspace(0.5, 1.5, 8)
    got = recover(x @ A.T + 1e-3 * normal(6, 96), A, channel=Gaussian())
    assert snr_db(got.x, x, unit_norm=False).min() > 50


@pytest.mark.parametrize(("m", "count"), [(26, 1), (50, 2)])
def test_a_few_signs_find_a_needle_though_they_bound_its_match(m, count):
    A, x = normal(m, 3000), torch.eye(20, 3000) - (count - 1) * torch.eye(20, 3000).roll(20, -1)
    with warnings.catch_warnings(action="ignore"):
        found = torchamp.recover((x @ A.T).sign(), A)
    assert (torch.cosine_similarity(found.x, x) > 0.9).sum() >= 15


@pytest.mark.filterwarnings("ignore:.*iterations ran out")  # some still gain at the limit
def test_light_clipping_of_a_broad_spectrum_has_no_padded_variance():
    A, x = dense(Cosine(192)).T, normal(8, 192) / (1 + (torch.arange(192) / 6) ** 3)
    x, channel = x / (x @ A.T).abs().quantile(0.9, -1, keepdim=True), Quantized.uniform(8, 1 / 127)
    found = ratios(recover(channel.measure(x @ A.T), A, channel=channel), x)
    assert 0.03 < found.median() <= found.max() < 10
