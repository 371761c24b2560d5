"""Training networks of a user's own layers."""

import sys

import pytest
import torch
from lightning import Trainer
from torch import nn

import torchamp
from torchamp import cli
from torchamp.channels import OneBit
from torchamp.training import RecoveryData, RecoveryTask

MODULE = """
import torch, torchamp

class Scaled(torchamp.GAMPLayer):
    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.ones(()))

    def onsager(self, s, q_var):
        return self.gain * q_var * s

def build(depth: int = 2) -> torchamp.UnrolledAMP:
    return torchamp.UnrolledAMP.from_layers([Scaled() for _ in range(depth)], learn="init")

def trained():
    return torchamp.load("run", into=build(3))

def untrained(A, channel):
    return torchamp.UnrolledAMP.from_layers([torchamp.GAMPLayer(None, channel, learn_damping=True)])

class Noted(torchamp.UnrolledAMP):
    def get_extra_state(self):
        return "a note"

    def set_extra_state(self, state):
        pass
"""
CONFIG = """
model:
  network: {class_path: my_variant.%s, init_args: {depth: 3}}
  loss: torch.nn.functional.mse_loss
  fit_prior: 1
data: {size: 24, batches: 3, held_out: 8, batch_size: 8}
trainer: {default_root_dir: run, max_epochs: 1, logger: false, enable_progress_bar: false}
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "my_variant.py").write_text(MODULE)
    with torch.random.fork_rng():
        yield tmp_path
    sys.modules.pop("my_variant", None)


def fit(task, **data):
    options = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    Trainer(max_epochs=1, limit_val_batches=0, **options).fit(task, RecoveryData(size=24, **data))


@pytest.mark.slow
def test_a_variant_trains_from_a_config_keeps_its_layers_and_enters_a_benchmark(folder):
    (folder / "mine.yaml").write_text(CONFIG % "build")
    assert cli.main(["fit", "--config", "mine.yaml"]) == 0
    assert cli.main(["test", "--config", "run/config.yaml"]) == 0
    network = sys.modules["my_variant"].trained()
    assert network.layers[0].gain != 1
    assert network.prior.settings.components == 1
    options = "--quick --rates 0 --output out --checkpoints my_variant:trained"
    assert cli.main(["benchmark", "converters", *options.split()]) == 0
    assert "my_variant:trained" in (folder / "out" / "converters.md").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        "instruments --kinds echoes --checkpoints my_variant:build",
        "speed --checkpoints my_variant:build",
        "unfolding --variants my_variant:untrained",
    ],
)
def test_a_variant_enters_the_other_benchmarks(folder, command):
    name, *options = command.split()
    assert cli.main(["benchmark", name, "--quick", "--output", "out", *options]) == 0
    assert options[-1] in (folder / "out" / f"{name}.md").read_text()


def test_a_network_that_cannot_be_saved_is_refused_before_it_trains(folder, capsys):
    (folder / "mine.yaml").write_text(CONFIG % "Noted")
    assert cli.main(["fit", "--config", "mine.yaml"]) == 1
    assert "Only tensors" in capsys.readouterr().err
    assert not (folder / "run" / "last.ckpt").exists()


def test_the_loss_is_the_users_on_unit_norm_signals():
    network, seen = torchamp.UnrolledAMP(3, learn="damping"), []

    def loss(estimate, x):
        seen.append(x.norm(dim=-1))
        return estimate.sum(-1) * 0 + 7

    task = RecoveryTask(network, loss=loss, layer_weight=0.5)
    task.log = lambda *arguments, **options: None
    assert task.training_step(RecoveryData(size=24).draw("train", 0, OneBit())) == 7
    torch.testing.assert_close(torch.stack(seen), torch.ones(3, 32))


def test_thresholds_that_are_too_wide_narrow():
    start = 2 * torch.linspace(-0.5, 0.5, 72)
    network = torchamp.UnrolledAMP(3, channel=OneBit(thresholds=nn.Parameter(start.clone())))
    fit(RecoveryTask(network, learning_rate=0.03), batches=50)
    assert network.channel.thresholds.abs().mean() < 0.9 * start.abs().mean()


def test_logarithmic_ranges_give_small_values_their_share():
    data = RecoveryData(size=(10, 1000), ratio=1, batch_size=1, logarithmic=True)
    sizes = torch.tensor([data.draw("train", k, OneBit()).x.shape[1] for k in range(60)])
    assert 60 < sizes.median() < 170
    with pytest.raises(ValueError, match="above 0 with logarithmic"):
        RecoveryData(noise_var=(0, 1), logarithmic=True)
    with pytest.raises(ValueError, match="fixes N"):
        RecoveryData(size=(10, 20), shape=(4, 5))
