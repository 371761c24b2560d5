"""`torchamp fit` with a denoiser, as a new user tries it."""

import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from lightning import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from PIL import Image
from sklearn.datasets import load_digits
from test_training_cli import folder, run  # noqa: F401

import torchamp
from torchamp._numerics.tensors import probes
from torchamp._simulation import seeded, snr_db
from torchamp.cli import main
from torchamp.priors import Denoiser, UNet
from torchamp.training import RecoveryData, RecoveryTask
from torchamp.training._optimiser import Rates

MODULE = """
from torch import nn

class Plain(nn.Sequential):
    def __init__(self):
        first, second, last = (nn.Conv2d(*io, 3, padding=1) for io in ((1, 8), (8, 8), (8, 1)))
        super().__init__(first, nn.ReLU(), second, nn.ReLU(), last)

class Silent(Plain):
    def forward(self, r):
        return 0 * super().forward(r)
"""
CONFIG = """
model:
  network:
    depth: 3
    learn: [damping]
    prior:
      class_path: torchamp.priors.Denoiser
      init_args: {module: {class_path: beside.Plain}}
data: {signals: digits.npy, ratio: 2, batch_size: 16, batches: 60, held_out: 16}
trainer: {default_root_dir: run, accelerator: cpu, max_epochs: 2, enable_progress_bar: false}
"""
FIT = "fit --config project/mine.yaml"
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}


@pytest.fixture(autouse=True)
def project(folder, monkeypatch):  # noqa: F811
    Path("project").mkdir()
    Path("project/beside.py").write_text(MODULE)
    Path("project/mine.yaml").write_text(CONFIG)
    np.save("digits.npy", load_digits().images.astype("float32"))
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("beside", None)


@pytest.mark.slow
def test_a_plain_network_trains_with_no_settings_and_keeps_its_scale():
    assert run(FIT) == 0
    plain = sys.modules["beside"].Plain
    network = torchamp.load("run", prior=Denoiser(plain()))
    x = torch.tensor(load_digits().data, dtype=torch.float32)
    assert network.prior.rms == pytest.approx(float(x.square().mean().sqrt()), rel=0.05)
    A = torch.randn(128, 64, generator=seeded(0))
    y, x = (x[:64] @ A.T).sign(), x[:64]
    assert snr_db(network(y, A).x, x).mean() > snr_db(y @ A, x).mean() + 1
    with pytest.raises(ValueError, match="Leave rms out"):
        torchamp.load("run", prior=Denoiser(plain(), rms=1))


def test_a_dead_run_is_an_error(capsys):
    assert run(f"{FIT} --model.network.prior.module beside.Silent --data.batches 10") == 1
    assert "dead" in capsys.readouterr().err
    assert not Path("run/network.safetensors").exists()


@pytest.mark.parametrize(
    ("option", "remedy"),
    [
        ("--trainer.precision 16-true", "Use 16-mixed"),
        ("--trainer.default_root_dir s3://bucket/run", "is a URL"),
        ("--data.shape [1,9,9]", "need 81 entries"),
        ("--data.signals project", "holds 0 pictures"),
    ],
)
def test_mistakes_stop_the_run_before_it_starts(capsys, option, remedy):
    assert run(f"{FIT} {option}") == 1
    assert remedy in capsys.readouterr().err
    assert not list(Path().rglob("last.ckpt")) + list(Path().glob("s3*"))


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.slow
def test_a_folder_of_pictures_gives_a_network_that_loads_alone(channels):
    Path("pictures").mkdir()
    for number, mode in enumerate(["RGB", "L", "RGBA", "P"]):
        pixels = np.random.default_rng(number).integers(0, 256, (6, 7, 3), np.uint8)
        Image.fromarray(pixels).resize((30, 24)).convert(mode).save(f"pictures/{number}.png")
    options = f"--data.signals pictures --data.shape [{channels},16,16] --data.batches 6"
    small = "--trainer.max_epochs 1 --model.network.depth 2 --model.alone 0.7 --data.held_out 2"
    assert main(f"fit --config photographs {options} {small}".split()) == 0
    assert torchamp.load("runs/photographs").prior.shape == (channels, 16, 16)


def test_a_resumed_run_follows_a_new_rate_even_of_numpy_numbers():
    def fit(rate, epochs, **options):
        task = RecoveryTask(torchamp.UnrolledAMP(2, learn="damping"), learning_rate=rate)
        data = RecoveryData(size=np.int64(16), batches=np.int64(2), held_out=2, ratio=np.float64(2))
        trainer = Trainer(max_epochs=epochs, accelerator="cpu", enable_checkpointing=False, **QUIET)
        trainer.fit(task, data, **options)
        return trainer, torch.nn.utils.parameters_to_vector(task.parameters())

    trainer, before = fit(np.float64(0.1), 1)
    trainer.save_checkpoint("last.ckpt")
    slow, fast = (fit(r, 3, ckpt_path="last.ckpt", weights_only=True)[1] for r in (1e-6, 0.1))
    assert (slow - before).norm() < 1e-4 < 0.01 < (fast - before).norm()


def test_a_fixed_matrix_is_decomposed_once():
    np.save("A.npy", torch.randn(30, 16, generator=seeded(0)))
    task = RecoveryTask(torchamp.UnrolledAMP(2, algorithm="gvamp", learn="damping"))
    with mock.patch("torch.linalg.svd", wraps=torch.linalg.svd) as svd:
        trainer = Trainer(max_epochs=2, accelerator="cpu", **QUIET)
        trainer.fit(task, RecoveryData(matrix="A.npy", batches=3, held_out=2))
    assert svd.call_count == 1


def test_signals_of_one_axis_train_a_u_net():
    network = torchamp.UnrolledAMP(2, prior=Denoiser(UNet(1, widths=(8, 8))), learn="damping")
    before = network.prior.module.head.weight.clone()
    data = RecoveryData(size=30, batches=10, batch_size=4, held_out=2)
    Trainer(max_epochs=1, accelerator="cpu", **QUIET).fit(RecoveryTask(network, alone=0.5), data)
    assert not torch.equal(network.prior.module.head.weight, before)
    assert network.layers[1].damping.value < 1


def test_each_stage_has_its_own_rates():
    rates = Rates.of(0.1, 0.002, 1000, alone=0.8)
    assert rates.at(400) == pytest.approx((0, 0.001))
    assert rates.at(900) == pytest.approx((0.05, 0.001 / 50))


def test_a_denoiser_in_eval_mode_trains_on_fresh_probes_and_resumes_exactly():
    def fit(**options):
        module = torch.nn.Linear(16, 16, bias=False).eval()
        torch.nn.init.eye_(module.weight)
        task = RecoveryTask(torchamp.UnrolledAMP(2, prior=Denoiser(module)), alone=0)
        saving = ModelCheckpoint("epochs", "{epoch}", save_top_k=-1)
        trainer = Trainer(max_epochs=2, accelerator="cpu", callbacks=saving, **QUIET)
        trainer.fit(task, RecoveryData(size=16, batches=2, held_out=2), **options)
        return module.weight

    with mock.patch("torchamp.priors._denoiser.probes", wraps=probes) as drawn:
        whole = fit()
    seeds = {call.kwargs["seed"] for call in drawn.call_args_list} - {None}
    assert len(set(map(int, seeds))) == 4  # one for each step
    assert torch.equal(fit(ckpt_path="epochs/epoch=0.ckpt"), whole)
