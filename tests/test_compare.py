"""`compare`: its scores against direct formulas, and whether its intervals cover."""

import csv
import math
from functools import partial

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import torch

import torchamp
from problems import case, every_channel, real_and_complex
from torchamp import UnrolledAMP, baselines, compare, recover
from torchamp._simulation import seeded
from torchamp.channels import Gaussian, OneBit
from torchamp.operators import RandomTransform


def test_the_table_has_what_each_method_gives():
    c, net = case(count=12), UnrolledAMP(3)
    biht = partial(baselines.biht, sparsity=10)
    methods = {"built-in": recover, "net": net, "BIHT": biht, "layer": torchamp.GAMPLayer()}
    table = compare(methods, c.y, c.A, c.x, noise_var=c.noise_var)
    ours, theirs = c.snr(net(c.y, c.A)), c.snr(solution := recover(c.y, c.A))
    assert table["net"].snr_db == pytest.approx(ours.mean().item())
    wanted = scipy.stats.ttest_rel(ours, theirs).confidence_interval()
    assert table["net"].gain_interval == pytest.approx(wanted, rel=1e-4)
    assert table["net"].gain_db == pytest.approx(sum(wanted) / 2, rel=1e-4)
    by_layer = [c.snr(each).mean().item() for each in net.trajectory(c.y, c.A)]
    assert table["net"].by_layer_db == pytest.approx(by_layer)
    errors = 10 * (solution.prior.nonzero_fraction / 0.1).log10().abs()
    assert table["built-in"].fraction_error_db == pytest.approx(errors.median().item())
    errors = 10 * (solution.channel.noise_var * c.x.square().sum(-1) / c.noise_var).log10().abs()
    assert table["built-in"].noise_error_db == pytest.approx(errors.median().item(), rel=1e-4)
    assert (table["built-in"].misleading, table["BIHT"].misleading) == (0, None)
    assert abs(table["layer"].gain_db) < 0.3
    assert net.training


def test_an_answer_misleads_if_it_is_too_sure_and_not_flagged():
    c = case("linear")

    def boastful(y, A, channel):
        found = recover(y, A, channel=channel)
        status = found.status.masked_fill(torch.arange(8) < 2, torchamp.Status.DIVERGED)
        return found._replace(
            x_var=found.x_var / (1 + 99 * (torch.arange(8)[:, None] < 5)), status=status
        )

    result = compare({"boastful": boastful}, c.y, c.A, c.x, channel=c.channel)["boastful"]
    assert (result.flagged, result.misleading) == (2 / 8, 3 / 8)


@pytest.mark.parametrize(("matrices", "signals"), [(1, 10), (6, 5)])
def test_the_intervals_cover(matrices, signals):
    """The gain is known, and is skewed. It has a part that the signals of a matrix share."""
    generator, x, covered = seeded(matrices), torch.ones(matrices, signals, 1), 0
    A = torch.ones(matrices, 1, 2, 1)
    for _ in range(300):
        shared = torch.randn(matrices, 1, 1, generator=generator) * (matrices > 1)
        gain = shared + 3 * torch.rand(x.shape, generator=generator) ** 2
        methods = {"a": lambda y, A: x + 0.1, "b": lambda y, A, g=gain: x + 0.1 * 10 ** (-g / 20)}
        low, high = compare(methods, x.expand(-1, -1, 2), A, x, channel=Gaussian())[
            "b"
        ].gain_interval
        covered += low < 1 < high
    assert 0.91 < covered / 300 < 0.985


@pytest.mark.parametrize("kind", ["sign", "linear"])
def test_the_held_out_score_is_the_best_likelihood_of_the_hidden_rows(kind):
    c, seen = case(kind, double=True, noise=0.05, count=4), {}
    A = c.A / c.A.norm(dim=-1, keepdim=True)  # so that all rows have one variance
    y = c.channel.measure(c.x @ A.T + 0.05 * torch.randn(c.y.shape, generator=seeded(1)))

    def method(y, A, mask):
        seen["hidden"] = ~mask
        return c.x

    got = compare({"truth": method}, y, A, channel=c.channel, hidden=0.25)["truth"]
    assert seen["hidden"].sum(-1).tolist() == [100] * 4
    z = c.x @ A.T
    rms = (z if kind == "sign" else y).square().mean(-1, keepdim=True).sqrt()
    z, y = ((v / rms)[seen["hidden"]].numpy() for v in (z, y))
    if kind == "linear":
        wanted = 10 * np.log10(np.mean(y**2) / np.mean((y - z) ** 2))
    else:
        fit = scipy.optimize.minimize_scalar(
            lambda k: -scipy.stats.norm.logcdf(k * z * np.sign(y)).mean()
        )
        wanted = (math.log(2) - fit.fun) * 20 / math.log(10)
    assert got.snr_db is None
    assert got.held_out_db == pytest.approx(wanted, abs=0.03)


@every_channel
@real_and_complex
def test_held_out_rows_rank_methods_as_the_truth_does(kind, field):
    c = case(kind, m=240, n=80, count=40, field=field, noise=0.01)
    methods = {depth: UnrolledAMP(depth, channel=c.channel) for depth in (2, 1, 8)}
    table = compare(methods | {"zero": lambda y, A: torch.zeros(len(y), 80)}, c.y, c.A, hidden=0.2)
    assert table[1].gain_interval[1] < 0 < table[8].gain_interval[0]
    assert table["zero"].held_out_db == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("takes_mask", [False, True])
def test_no_method_gains_by_fitting_the_rows_that_it_sees(takes_mask):
    c = case("linear", m=60, n=100, count=20)

    def interpolate(y, A):
        return y @ torch.linalg.pinv(A).T

    def masked(y, A, mask):
        return torch.stack([interpolate(v[m], A[m]) for v, m in zip(y, mask, strict=True)])

    table = compare({"fit": masked if takes_mask else interpolate}, c.y, c.A, channel=c.channel)
    assert 0 < table["fit"].held_out_db < 6


def test_gaps_uneven_noise_covariates_and_real_signals_reach_the_score():
    c, generator = case("linear", m=120, n=40, field="complex", noise=0), seeded(2)
    x, trend = c.x.real, torch.linspace(-1, 1, 120)[:, None]
    sigma = 1 + 30 * (torch.arange(120) % 2)
    noise = 1e-3 * sigma * torch.randn(c.y.shape, generator=generator, dtype=c.y.dtype)
    mask = torch.arange(120) % 7 > 0
    y = (x.to(c.A) @ c.A.T + 5 * trend.T + noise).masked_fill(~mask, math.nan)
    options = {"channel": c.channel, "mask": mask, "real": True, "sigma": sigma}
    methods = {"blind": partial(recover, covariates=None, tries=1), "told": recover}
    table = compare(methods, y, c.A, covariates=trend, **options)
    assert table["told"].held_out_db > 50 > table["blind"].held_out_db + 30


def test_one_signal_through_an_operator():
    A, x = RandomTransform(256, 64), case(n=64).x[0]
    table = compare({"built-in": recover, "adjoint": lambda y, A: A.H(y)}, A(x).sign(), A)
    assert table["adjoint"].gain_db < 0
    assert table["adjoint"].gain_interval == (-math.inf, math.inf)


def test_it_prints_plots_and_writes(tmp_path):
    c = case()
    table = compare({"=recover": recover, "$net$": UnrolledAMP(2)}, c.y, c.A, c.x)
    heading, _, line = str(table).splitlines()
    assert "95% interval" in heading
    assert f"{table['$net$'].gain_db:+.3f}" in line
    table.to_csv(tmp_path / "table.csv")
    first, second = csv.DictReader((tmp_path / "table.csv").read_text().splitlines())
    assert (first["method"], first["layer_2_db"]) == ("'=recover", "")
    assert float(second["gain_high_db"]) == table["$net$"].gain_interval[1]
    figure = table.plot(tmp_path / "table.png")
    assert list(figure.axes[0].lines[1].get_ydata()) == list(table["$net$"].by_layer_db)
    assert (tmp_path / "table.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: {"methods": [recover]}, "dict by name"),
        (lambda c: {"methods": {"mine": "gaussian"}}, "torchamp.load"),
        (lambda c: {"methods": {"mine": lambda y, A: y}}, r"'mine' returned \(8, 400\)"),
        (lambda c: {"methods": {"mine": lambda y, A: c.x / 0}}, "'mine' returned NaN"),
        (lambda c: {"x": c.x.T}, "a signal in each row"),
        (lambda c: {"x": c.x * (torch.arange(8)[:, None] != 3)}, r"Signal \(3,\) of x"),
        (lambda c: {"y": 2 * c.y}, "must hold signs"),
        (lambda c: {"y": c.y[:0], "x": None}, "no signals"),
        (lambda c: {"hidden": 1}, "share of the rows"),
    ],
)
def test_bad_input(change, message):
    c = case()
    arguments = {"methods": {"built-in": recover}, "y": c.y, "A": c.A, "x": c.x}
    with pytest.raises((TypeError, ValueError), match=message):
        compare(**arguments | change(c))


def test_a_method_that_finds_outliers_gains_nothing_from_the_rows_that_it_was_shown():
    y, A, *_ = case("linear", m=60, n=20)

    def with_faults(y, A, mask):
        found = torchamp.recover(y, A, channel=Gaussian(), mask=mask)
        return found._replace(channel=found.channel._replace(fault_rate=torch.full((8,), 1e-3)))

    methods = {"plain": torchamp.recover, "faults": with_faults}
    assert abs(torchamp.compare(methods, y, A, channel=Gaussian())["faults"].gain_db) < 0.5


def test_a_network_with_other_thresholds_gets_a_warning(recwarn):
    c = case("dither", count=2)
    same = torchamp.UnrolledAMP(2, channel=OneBit(thresholds=c.channel.thresholds, noise_var=0.1))
    torchamp.compare({"same": same}, c.y, c.A, c.x, channel=c.channel)
    assert not recwarn
    with pytest.warns(UserWarning, match="'other' keeps its own OneBit"):
        torchamp.compare({"other": torchamp.UnrolledAMP(2)}, c.y, c.A, c.x, channel=c.channel)
