"""The score against real refits, and what the search makes of it."""

import logging
import math
import re

import pytest
import torch

import torchamp
from problems import case, draw, measure, real_and_complex
from solver.test_instruments import blur, normal
from torchamp._calibration.residual import Prediction
from torchamp._numerics.trees import map_tensors
from torchamp._posing.design import Model
from torchamp._posing.entry import accept
from torchamp._posing.terms import parts
from torchamp._simulation import seeded
from torchamp._solver.candidates import TABLE
from torchamp._solver.driver import Stop
from torchamp._solver.score import log_likelihood, score
from torchamp._solver.task import Options, Task
from torchamp.channels import Gaussian, OneBit, Quantized
from torchamp.operators import Matrix


def task_of(y, A, channel, algorithm):
    options = Options(*parts(None, channel), algorithm, None, Stop(3e-4, 300))
    given = accept(y, Matrix(A))._replace(places=torch.arange(len(y)))
    return Task.of(options, given, Model(channel))


def held_out(c, task, answer_of):
    """The log-likelihood of each measurement, from fits that really leave a tenth of them out."""
    m, z = c.A.shape[0], torch.empty_like(c.y, dtype=c.A.dtype)
    var = torch.empty_like(z)
    for fold in range(10):
        out = torch.arange(m) % 10 == fold
        part = task_of(c.y[:, ~out], c.A[~out], c.channel, task.options.algorithm)
        solution = answer_of(part).solution
        z[:, out] = solution.x @ c.A[out].T
        var[:, out] = solution.x_var @ c.A[out].square().T + solution.channel.noise_var[:, None]
    unit, silent = task.problem.unit, map_tensors(torch.zeros_like, solution.channel)
    return log_likelihood(Prediction(z / unit, var / unit**2, silent), task.problem, c.channel)


@pytest.mark.parametrize("kind", ["sign", "bins", "linear"])
@pytest.mark.parametrize("algorithm", ["gamp", "gvamp", "ep"])
@torch.inference_mode()
@pytest.mark.slow
def test_the_cavities_predict_as_real_refits_do(kind, algorithm):
    c = case(kind, 0.05, double=True, m=200, n=60, count=4)
    task = task_of(c.y, c.A, c.channel, algorithm)
    answer = task.answer()
    real = held_out(c, task, Task.answer).mean()
    cavities, seen = (
        log_likelihood(at, task.problem, c.channel).mean() for at in (answer.left_out, answer.at)
    )
    # EP fits its sites to all the measurements, so its cavities flatter it. The score knows.
    assert -0.025 < (cavities - real) / 200 < (0.06 if algorithm == "ep" else 0.025)
    assert score(answer, task.problem, c.channel).mean() < real < seen


@pytest.mark.parametrize("is_sparse", [True, False])
@torch.inference_mode()
@pytest.mark.slow
def test_the_score_ranks_two_priors_as_real_refits_do(is_sparse):
    A, x = blur("real") if is_sparse else (normal(120, 90), normal(5, 90))
    c = measure(A.double(), x.double(), "linear", 1e-3 if is_sparse else 3e-2)
    task = task_of(c.y, c.A, c.channel, "ep")
    (dense,) = (each for each in TABLE if "compressible" in each.name)
    tries = Task.answer, (lambda part: dense.run(part, None))
    scores = [score(run(task), task.problem, c.channel) for run in tries]
    refits = [held_out(c, task, run) for run in tries]
    for sparse, compressible in scores, refits:  # each prior wins one of the cases
        assert (sparse - compressible).sum() * (1 if is_sparse else -1) > 5


@real_and_complex
@pytest.mark.parametrize("kind", ["sign", "bins", "linear"])
def test_a_channel_with_only_a_score_gets_the_same_log_likelihood(kind, field):
    c = case(kind, double=True, count=1, m=50, n=10, field=field)
    base = type(c.channel)
    mine = type("Mine", (base,), {"score": lambda self, *given: base.score(self, *given)})
    mine = mine(c.channel.edges) if base is Quantized else mine()
    assert c.channel.has_likelihood
    assert not mine.has_likelihood
    state, problem = torchamp.GAMPLayer(channel=c.channel).start(c.y, c.A)
    z = c.x @ c.A.T / problem.unit
    ends = [
        Prediction(k * z, state.q_var * var, state.channel) for k, var in ((0.9, 0.01), (0.3, 2))
    ]
    exact, integrated = (
        torch.sub(*(log_likelihood(at, problem, channel) for at in ends))
        for channel in (c.channel, mine)
    )
    assert integrated.item() == pytest.approx(exact.item(), abs=0.05)


@pytest.mark.parametrize("noise", [0, 0.4, 4])
def test_the_papers_problems_get_one_try(noise, caplog):
    c = case(noise=noise, m=1000, n=500, count=4)
    with caplog.at_level(logging.DEBUG, "torchamp"):
        torchamp.recover(c.y, c.A)
    assert [m for m in caplog.messages if m.startswith(("Running", "Trying"))] == [
        "Running GAMPLayer."
    ]


def test_the_log_counts_the_signals_that_a_wider_model_was_tried_on_and_won(caplog):
    c, offsets = case("linear", count=5), torch.tensor([0, 3, 0, 3, 0])[:, None]
    with caplog.at_level(logging.DEBUG, "torchamp"):
        got = torchamp.recover(c.y + offsets * c.y.std(), c.A, channel=c.channel)
    assert torch.equal(got.channel.offset != 0, offsets[:, 0] != 0)
    assert re.search(r"Trying .* on 2 of 5 signals", caplog.text)
    assert re.search(r"With .*, 2 of 2 signals score better", caplog.text)


@pytest.mark.parametrize("m", [24, 64])
def test_known_symbols_from_few_rows_are_exact_and_converged(m):
    A, x = normal(m, 16), normal(8, 16).sign()
    held = {"means": [-1, 1], "variances": [0, 0], "fixed": ["means", "variances"]}
    prior = torchamp.priors.BernoulliGaussianMixture(**held)
    got = torchamp.recover(measure(A, x, "linear", 0.003).y, A, channel=Gaussian(), prior=prior)
    torch.testing.assert_close(got.x, x, atol=1e-3, rtol=0)
    assert not got.status.any()


def test_a_flag_does_not_spoil_a_right_answer():
    c = case("linear", 1e-3)
    wrong = Gaussian(noise_var=c.noise_var / 1000, fixed=True, ideal=True)
    with pytest.warns(torchamp.ConvergenceWarning, match="do not fit"):
        got = torchamp.recover(c.y, c.A, channel=wrong, algorithm="gvamp")
    assert got.status.all()
    assert c.snr(got).min() > 25


def test_flips_on_a_batch_of_matrices_are_found_a_few_matrices_at_a_time(monkeypatch):
    A, x = draw(m=600, n=30, count=5)
    y = (x @ A.T).sign() * torch.where(torch.arange(600) % 15 == 0, -1, 1)
    monkeypatch.setattr("torchamp._solver.task._COPIED_ENTRIES", 2 * A.numel())
    got = torchamp.recover(y.double(), A.double().expand(5, -1, -1), channel=OneBit())
    torch.testing.assert_close(got.x, torchamp.recover(y.double(), A.double()).x)
    assert got.channel.fault_rate.mean().item() == pytest.approx(1 / 15, abs=0.01)
    assert math.isfinite(got.x_var.sum())


def test_a_flat_scene_from_fewer_masks_than_pixels_pays_for_one_level():
    masks = (torch.rand(50, 120, generator=seeded("masks")) < 0.5).float()
    x = 1 + 0.02 * torch.randn(4, 120, generator=seeded("flat"))
    y = x @ masks.T + 0.2 * torch.randn(4, 50, generator=seeded("noise"))
    got = torchamp.recover(y, masks, channel=Gaussian())
    assert (got.x - x).square().mean() < 2 * 0.02**2  # within 3 dB of the true level
