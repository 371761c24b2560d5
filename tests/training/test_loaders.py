"""Training and testing from a user's own DataLoader, with or without the true signals."""

import math
import os
import subprocess
import sys
import warnings

import pytest
import torch
from lightning import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader

import torchamp
from problems import case, every_channel, measure, real_and_complex
from torchamp import UnrolledAMP
from torchamp._simulation import draw_signals, seeded
from torchamp.operators import RandomTransform
from torchamp.priors import Denoiser
from torchamp.training import RecoveryTask

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|validation_step)")


def trainer(**options):
    quiet = dict.fromkeys(("logger", "enable_progress_bar", "enable_model_summary"), False)
    usual = {"max_epochs": 1, "accelerator": "cpu", "enable_checkpointing": False}
    return Trainer(**quiet | usual | {"num_sanity_val_steps": 0, "gradient_clip_val": 1} | options)


def items(shared=None, **columns):
    rows = zip(*columns.values(), strict=True)
    return [dict(zip(columns, row, strict=True)) | (shared or {}) for row in rows]


def slow_network(channel=None):
    """Its damping starts far too low, which any working loss soon mends."""
    return UnrolledAMP(3, channel=channel, damping=0.1, learn="damping")


@every_channel
@real_and_complex
@pytest.mark.parametrize("loss", [None, "splitting"])
@pytest.mark.slow
def test_every_channel_trains(kind, field, loss):
    c = case(kind, m=90, n=30, count=32, field=field, noise=0.01)
    net, truth = slow_network(c.channel), {} if loss else {"x": c.x}
    before = c.snr(net(c.y, c.A)).mean()
    task = RecoveryTask(net, loss=loss, learning_rate=0.5)
    trainer(max_epochs=3).fit(task, DataLoader(items({"A": c.A}, y=c.y, **truth), 8))
    assert c.snr(net(c.y, c.A)).mean() > before + 1


def layouts():
    c, generator = case(m=60, n=20), seeded(0)
    matrices = torch.randn(8, 60, 20, generator=generator)
    own, A = measure(matrices, c.x), RandomTransform(60, 20)
    more = {
        "mask": torch.rand(8, 60, generator=generator) < 0.8,
        "sigma": 1 + torch.rand(8, 60, generator=generator),
        "covariates": torch.randn(8, 60, 1, generator=generator),
    }
    several = measure(matrices[:2, None], c.x.view(2, 4, 20))
    return {
        "a matrix each": (items(y=own.y, x=c.x, A=matrices), {}, (own.y, matrices, {})),
        "an operator for all": (items(y=A(c.x) > 0, x=c.x), {"A": A}, (A(c.x) > 0, A, {})),
        "options": (items({"A": c.A}, y=c.y, x=c.x, **more), {}, (c.y, c.A, more)),
        "arrays, pictures and labels": (
            items({"label": "a"}, y=c.y.numpy(), x=c.x.view(8, 4, 5).double().numpy()),
            {"A": c.A.numpy()},
            (c.y, c.A, {}),
        ),
        "several signals in an item": (
            items(y=several.y, x=several.x, A=matrices[:2]),
            {},
            (several.y.flatten(0, 1), matrices[:2].repeat_interleave(4, 0), {}),
        ),
    }, c.x


@pytest.mark.parametrize("name", layouts()[0])
def test_the_test_agrees_with_compare(name):
    (found, x), net = layouts(), UnrolledAMP(3, damping=0.7, learn=("damping", "estimator"))
    dataset, arguments, (y, A, options) = found[name]
    (scores,) = trainer().test(
        RecoveryTask(net, **arguments), DataLoader(dataset, 3), verbose=False
    )
    methods = {"built-in": UnrolledAMP(3, damping=0.7), "net": net}
    wanted = torchamp.compare(methods, y, A, x, **options)["net"]
    assert scores["test/snr_db"] == pytest.approx(wanted.snr_db, abs=1e-3)
    assert scores["test/gain_db"] == pytest.approx(wanted.gain_db, abs=1e-3)
    assert scores["test/gain_margin_db"] == pytest.approx(
        wanted.gain_interval[1] - wanted.gain_db, abs=1e-3
    )
    assert abs(wanted.gain_db) > 0.01 > abs(scores["test/snr_db"] - scores["test/untrained_snr_db"])


def test_the_best_epoch_is_chosen_by_the_likelihood(tmp_path):
    c = case(m=90, n=30, count=24)
    loader = DataLoader(items(y=c.y, x=c.x.flip(0)), 8)  # the signals are wrong, and must not count
    best = ModelCheckpoint(tmp_path, monitor="val/loss")
    run = trainer(max_epochs=3, callbacks=best, enable_checkpointing=True)
    run.fit(RecoveryTask(slow_network(), loss="splitting", A=c.A), loader, loader)
    scores = run.callback_metrics
    assert "epoch=2" in best.best_model_path
    assert -best.best_model_score == scores["val/held_out_db"] > scores["val/built_in_held_out_db"]


def test_a_prior_is_fitted_to_a_loader_s_signals():
    c = case(m=60, n=20, count=64, values="binary")
    task = RecoveryTask(UnrolledAMP(2, learn="init"), fit_prior=2, A=c.A)
    trainer(max_steps=1).fit(task, DataLoader(items(y=c.y, x=c.x), 32))
    low, high = sorted(task.network.prior.settings.means)
    assert low == pytest.approx(-high, rel=0.05)
    assert max(task.network.prior.settings.variances) < 0.05 * high**2


def test_doubles_train_a_variant_with_single_weights():
    class Mixing(torchamp.GAMPLayer):
        def __init__(self):
            super().__init__()
            self.mix = nn.Linear(20, 20)

        def input_linear(self, x, s, r_var, A):
            return super().input_linear(x, s, r_var, A) + 0.01 * self.mix(x)

    c, net = case(m=60, n=20, double=True), UnrolledAMP.from_layers([Mixing()] * 2)
    before = net.layers[0].mix.weight.clone()
    trainer().fit(RecoveryTask(net, A=c.A), DataLoader(items(y=c.y, x=c.x), 8))
    assert not torch.equal(net.layers[0].mix.weight, before)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d[5].update(y=d[5]["y"] * 3), "Item 5 of the dataset.*must hold signs"),
        (lambda d: d[6].update(y=d[6]["y"] / 0), "Item 6 of the dataset.*NaN or infinity"),
        (lambda d: d[2].update(x=d[2]["x"] * 0), "Item 2 of the dataset.*no SNR"),
        (lambda d: d[7].update(A=d[7]["A"] * 0), "Item 7 of the dataset.*all zeros"),
        (lambda d: [i.pop("y") for i in d], r'Item 0 of a training batch.*no key "y"'),
        (lambda d: [i.pop("A") for i in d], r'Item \d of the dataset.*no key "A"'),
        (lambda d: [i.pop("x") for i in d], 'x, or else loss="splitting"'),
        (lambda d: [i.update(A=i["A"].T) for i in d], r"Item \d.*one value for each row"),
        (lambda d: [i.update(x=i["x"][1:]) for i in d], r"Item \d.*one value for each column"),
        (lambda d: [i.update(mask=torch.ones(60)) for i in d], r"Item \d.*mask must be bool"),
        (lambda d: d.__init__([(i["y"], i["x"]) for i in d]), "Make each item a dict"),
    ],
)
def test_an_error_names_the_item(spoil, message):
    c = case(m=60, n=20)
    spoil(dataset := items({"A": c.A}, y=c.y, x=c.x))
    loader = DataLoader(dataset, 4, shuffle=True, generator=seeded(0))
    with pytest.raises((TypeError, ValueError), match=message):
        trainer().fit(RecoveryTask(slow_network()), loader)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda item: item.pop("x"), "Item 5 of the dataset has no x"),
        (
            lambda item: item.update(y=item["y"][1:], A=item["A"][1:]),
            r"Item 5 of the dataset has y of shape \(59,",
        ),
    ],
)
def test_an_item_that_cannot_be_stacked_is_named_and_the_remedy_works(spoil, message):
    c = case(m=60, n=20)
    dataset = items({"A": c.A}, y=c.y, x=c.x)
    spoil(dataset[5])
    with pytest.raises((KeyError, RuntimeError), match=message):
        trainer().fit(RecoveryTask(slow_network(), loss="splitting"), DataLoader(dataset, 4))
    trainer().fit(RecoveryTask(slow_network(), loss="splitting"), DataLoader(dataset, 1))


class Perceptron(nn.Module):
    def __init__(self, n):
        super().__init__()
        hidden = nn.Linear(n + 1, 128), nn.GELU(), nn.Linear(128, 128), nn.GELU()
        self.correction = nn.Sequential(*hidden, nn.Linear(128, n))

    def forward(self, r, sigma):
        sigma = sigma[:, None]
        gain = (1 + sigma**2).rsqrt()
        return gain * (
            gain * r + sigma * self.correction(torch.cat([gain * r, sigma.log() / 2], -1))
        )


@pytest.mark.parametrize(("matrices", "unmeasured"), [(1, 12), (2, 4), (3, 0)])
def test_a_null_space_is_reported(matrices, unmeasured):
    A = torch.randn(matrices, 8, 20, generator=seeded(0)).repeat(6 // matrices, 1, 1)
    A = torch.cat([A, A[:, :4] - A[:, 4:]], 1)  # more rows, which say nothing new
    y = measure(A, draw_signals(seeded(1), 6, 20, 0.3)).y
    net = UnrolledAMP(1, prior=Denoiser(Perceptron(20), rms=1))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trainer(max_epochs=2).fit(
            RecoveryTask(net, loss="splitting"), DataLoader(items(y=y, A=A), 2)
        )
    said = [str(each.message) for each in caught if "cannot teach" in str(each.message)]
    assert [f"{unmeasured} of the 20" in text for text in said] == [True] * (unmeasured > 0)


@pytest.mark.slow
def test_signs_of_digits_teach_nearly_as_much_as_the_digits():
    generator = seeded("digits")
    x = torch.tensor(load_digits().data).float()[torch.randperm(1797, generator=generator)]
    A = torch.randn(10, 64, 64, generator=generator)[torch.arange(1797) % 10]
    y, networks = measure(A, x, noise=0).y, {}
    for loss, truth in (None, {"x": x[:1500]}), ("splitting", {}):
        torch.manual_seed(0)
        prior = Denoiser(Perceptron(64), rms=1)
        networks[loss] = net = UnrolledAMP(4, prior=prior, damping=0.7, learn="damping")
        loader = DataLoader(items(y=y[:1500], A=A[:1500], **truth), 128, shuffle=True)
        task = RecoveryTask(net, loss=loss, learning_rate=0.02, denoiser_rate=0.004)
        trainer(max_epochs=-1, max_steps=400).fit(task, loader)
    table = torchamp.compare(networks | {"untrained": UnrolledAMP(4)}, y[1500:], A[1500:], x[1500:])
    assert table["splitting"].gain_interval[1] > -1 > table["untrained"].gain_db + 4


DDP = """
import sys, torch, torchamp
from problems import case
from test_loaders import DataLoader, RecoveryTask, items, slow_network, trainer

c, net = case(m=90, n=30, count=32), slow_network()
loader = DataLoader(items({"A": c.A}, y=c.y), 4)
run = trainer(devices=2, strategy="ddp", max_epochs=2)
run.fit(task := RecoveryTask(net, loss="splitting", learning_rate=0.5), loader, loader)
(scores,) = run.test(task, DataLoader(items({"A": c.A}, y=c.y, x=c.x), 4), verbose=False)
torch.save((net.state_dict(), scores), f"{run.global_rank}.pt")
"""


@pytest.mark.slow
def test_two_processes_train_and_test_as_one(tmp_path):
    (tmp_path / "job.py").write_text(DDP)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "GLOO_SOCKET_IFNAME": "lo"}
    subprocess.run(
        [sys.executable, "job.py"], cwd=tmp_path, env=environment, check=True, timeout=300
    )
    (weights, scores), other = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    torch.testing.assert_close(other, (weights, scores))
    c, net = case(m=90, n=30, count=32), slow_network()
    net.load_state_dict(weights)
    wanted = torchamp.compare({"built-in": slow_network(), "net": net}, c.y, c.A, c.x)["net"]
    assert scores["test/gain_db"] == pytest.approx(wanted.gain_db, abs=1e-3)
    assert math.isclose(
        scores["test/gain_db"] - scores["test/gain_margin_db"],
        wanted.gain_interval[0],
        abs_tol=1e-3,
    )
    assert wanted.gain_db > 2


def test_a_matrix_that_would_not_be_trained_gets_a_warning():
    with pytest.warns(UserWarning, match="does not train it"):
        RecoveryTask(torchamp.UnrolledAMP(2, learn="damping"), A=torch.nn.Parameter(torch.eye(3)))
