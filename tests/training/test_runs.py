"""The command with Lightning's own options, and with recorded measurements alone."""

from pathlib import Path

import pytest
import torch
from lightning import Callback
from lightning.pytorch.callbacks import Timer
from test_training_cli import BRIEF, FIT, folder, recording, run, spawn  # noqa: F401

import torchamp
from torchamp.training import RecoveryData


class Clock(Callback):
    """Makes the time run out after a number of steps."""

    def __init__(self, steps: int):
        self.steps = steps

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step + 1 == self.steps:
            next(each for each in trainer.callbacks if isinstance(each, Timer))._offset = 10**6


def weights(name):
    return Path(name, "network.safetensors").read_bytes()


@pytest.mark.parametrize("steps", [6, pytest.param(8, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_run_that_max_time_cuts_off_says_so_and_loses_no_step(steps, capsys):
    timed = f"{FIT} --trainer.logger false --trainer.max_time 00:01:00:00"
    assert (
        run(f"{timed} --trainer.callbacks {__name__}.Clock --trainer.callbacks.steps {steps}") == 0
    )
    assert f"after {steps} of its 12 steps" in capsys.readouterr().err
    assert run(f"{timed} --ckpt_path last") == 0
    assert run(f"{timed} --trainer.default_root_dir whole") == 0
    assert "max_time" not in capsys.readouterr().err
    assert weights("run") == weights("whole")


def test_a_checkpoint_of_one_s_own_and_rare_validation(capsys):
    own = "--trainer.callbacks ModelCheckpoint --trainer.callbacks.dirpath mine"
    own += " --trainer.callbacks.save_on_train_epoch_end true"
    assert run(f"{BRIEF} {own} --trainer.check_val_every_n_epoch 5") == 0
    assert torch.load("run/last.ckpt")["global_step"] == len(list(Path("mine").iterdir())) == 1
    assert run("test --config run/config.yaml --ckpt_path best") == 1
    assert "Use --ckpt_path last" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["ddp_spawn", "ddp_fork"])
def test_started_processes_leave_a_network(strategy):
    assert (
        spawn(f"{FIT} --trainer.max_epochs 1 --trainer.devices 2 --trainer.strategy {strategy}")
        == 0
    )
    trained = torch.load("run/last.ckpt")["state_dict"]["network.layers.0.damping.offset"]
    assert torchamp.load("run").layers[0].damping.offset == trained != 0


@pytest.mark.slow
def test_a_recording_and_its_matrix_are_enough(capsys):
    y, A, files = recording(100)
    short = "--model.network.depth 3 --model.network.damping 0.1 --data.batches 5"
    assert run(f"fit --config recorded {files} {short} --model.learning_rate 0.3") == 0
    best, network = torch.load("runs/recorded/best.ckpt"), torchamp.load("runs/recorded")
    assert network.layers[0].damping.offset == best["state_dict"]["network.layers.0.damping.offset"]
    methods = {"before": torchamp.UnrolledAMP(3, damping=0.1), "after": network}
    assert torchamp.compare(methods, y, A)["after"].gain_interval[0] > 0
    capsys.readouterr()
    assert run("test --config runs/recorded/config.yaml --ckpt_path best") == 0
    assert "test/held_out_db" in capsys.readouterr().out
    assert run(f"{FIT} {files} --model.loss splitting") == 1
    assert "fit_prior to null" in capsys.readouterr().err


def test_a_fraction_that_a_file_ignores_gets_a_warning():
    torch.save(torch.ones(30, 8), "x.pt")
    with pytest.warns(UserWarning, match="nonzero_fraction has no effect"):
        RecoveryData(signals="x.pt", nonzero_fraction=0.4)
