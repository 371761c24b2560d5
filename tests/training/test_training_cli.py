import os
import signal
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
import yaml
from lightning import Callback
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchamp
from torchamp._simulation import draw_matrix, draw_signals, seeded
from torchamp.cli import main

CONFIG = """
model:
  network: {depth: 3, learn: [damping, init], damping: 0.8}
  fit_prior: 2
data: {size: 32, ratio: [2, 4], batch_size: 4, batches: 4, held_out: 6}
trainer:
  default_root_dir: run
  accelerator: cpu
  max_epochs: 3
  log_every_n_steps: 1
  enable_progress_bar: false
"""
FIT = "fit --config small.yaml"
BRIEF = (
    f"{FIT} --trainer.max_epochs 1 --data.batches 1 --trainer.logger false --model.fit_prior null"
)


class Killer(Callback):
    """Ends its own process without warning, in the middle of the last epoch."""

    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == 10:
            os.kill(os.getpid(), signal.SIGKILL)


class Terminator(Callback):
    """Asks its own process to end, as a scheduler does."""

    def on_train_batch_end(self, *_):
        os.kill(os.getpid(), signal.SIGTERM)


class Witness(Callback):
    """Writes down what its rank saw, and the weights that it ended with."""

    def __init__(self):
        self.signals = []

    def on_train_batch_start(self, trainer, task, batch, batch_idx):
        self.signals.append(batch.x)

    def on_train_end(self, trainer, task):
        record = torch.cat(self.signals), task.network.state_dict()
        torch.save(record, f"rank-{trainer.global_rank}.pt")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "small.yaml").write_text(CONFIG)
    monkeypatch.chdir(tmp_path)
    with mock.patch.dict(os.environ), torch.random.fork_rng():  # Lightning seeds both
        yield


def run(command):
    return main(command.split())


def spawn(command):
    paths = [str(Path(__file__).parent), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(paths),
        "MASTER_ADDR": "127.0.0.1",
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "OMP_NUM_THREADS": "1",
    }
    arguments = [sys.executable, "-m", "torchamp", *command.split()]
    return subprocess.run(arguments, env=environment, timeout=300).returncode


def recording(count):
    generator = seeded("recording")
    A = draw_matrix(generator, 96, 32)
    y = draw_signals(generator, count, 32, 0.1) @ A.T > 0
    np.savez("recording.npz", A=A, y=y)
    return y, A, "--data.matrix recording.npz:A --data.measurements recording.npz:y"


def test_a_run_is_trained_shown_and_scored(capsys):
    assert run(FIT) == 0
    record = Path("run/config.yaml").read_text()
    board = EventAccumulator("run").Reload()
    assert len(board.Scalars("train/loss")) == 12
    assert board.Tags()["images"] == ["val/layers"]
    last = {tag: board.Scalars(tag)[-1].value for tag in board.Tags()["scalars"]}
    network = torchamp.load("run/network.safetensors")
    assert last["damping/02_messages"] == pytest.approx(network.layers[1].damping.value)
    assert last["val_layer_snr_db/03_trained"] == pytest.approx(last["val/snr_db"])
    assert len({event.value for event in board.Scalars("val_layer_snr_db/01_untrained")}) == 1

    url = f"--ckpt_path {Path('run/last.ckpt').absolute().as_uri()}"
    for weights in "", "--ckpt_path last", url, "--checkpoint run/network.safetensors":
        capsys.readouterr()
        assert run(f"validate --config run/config.yaml {weights}") == 0
        assert str(last["val/snr_db"])[:6] in capsys.readouterr().out
    assert run("test --config small.yaml --checkpoint correlated") == 0
    assert "test/snr_db" in capsys.readouterr().out
    assert run("predict --config small.yaml --output x.npy") == 0
    assert np.load("x.npy").shape == (6, 32)
    assert Path("run/config.yaml").read_text() == record

    assert run(FIT) == 1
    assert "--ckpt_path last to resume" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_killed_run_resumes_to_the_same_weights():
    assert spawn(f"{FIT} --trainer.callbacks {__name__}.Killer") == -signal.SIGKILL
    assert not Path("run/network.safetensors").exists()
    assert torch.load("run/last.ckpt", weights_only=True)["global_step"] == 8
    assert run(f"{FIT} --ckpt_path last") == 0
    assert run(f"{FIT} --ckpt_path last --trainer.default_root_dir whole") == 0
    resumed, whole = (Path(name, "network.safetensors").read_bytes() for name in ("run", "whole"))
    assert resumed == whole
    assert "ckpt_path: null" in Path("run/config.yaml").read_text()


@pytest.mark.slow
def test_two_ranks_see_different_data_and_agree_on_the_weights():
    options = f"--trainer.devices 2 --trainer.callbacks {__name__}.Witness --model.recompute true"
    assert spawn(f"{FIT} {options}") == 0
    (signals, weights), (others, other_weights) = (torch.load(f"rank-{r}.pt") for r in (0, 1))
    assert len(torch.cat([signals, others]).unique(dim=0)) == 2 * 3 * 4 * 4
    assert all(weight.any() for weight in weights.values())
    for copy in other_weights, torchamp.load("run/network.safetensors").state_dict():
        torch.testing.assert_close(copy, weights, rtol=0, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("count", [19, 3], ids=["uneven", "one rank idle"])
def test_two_ranks_predict_each_signal_once_and_in_order(count):
    y, A, files = recording(count)
    command = f"predict --config small.yaml --checkpoint gaussian {files} --output x.npz"
    assert spawn(f"{command} --trainer.devices 2") == 0
    expected = torchamp.load("gaussian")(y, A).x.detach()
    np.testing.assert_allclose(np.load("x.npz")["x"], expected, atol=1e-4)


@pytest.mark.parametrize("output", ["recording.npz", "link.npz"])
def test_predict_keeps_its_inputs(capsys, output):
    _, _, files = recording(3)
    os.link("recording.npz", "link.npz")
    assert run(f"predict --config small.yaml --checkpoint gaussian {files} --output {output}") == 1
    assert "would overwrite the input recording.npz" in capsys.readouterr().err
    assert "A" in np.load(output)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a handler for SIGTERM")
def test_a_terminated_run_is_no_success(capsys):
    assert run(f"{BRIEF} --trainer.callbacks {__name__}.Terminator") == 128 + signal.SIGTERM
    assert "--ckpt_path last" in capsys.readouterr().err


@pytest.mark.slow
def test_a_run_survives_a_full_disk_and_a_wrong_config(capsys, full_disk):
    def files():
        return {path: path.read_bytes() for path in Path("run").iterdir()}

    assert run(BRIEF) == 0
    before, resume = files(), f"{BRIEF} --ckpt_path last"
    with full_disk(100):
        assert run(resume) == 1
    assert "config.yaml: Could not be written" in capsys.readouterr().err
    assert run(f"{resume} --model.network.depth 2") == 1
    assert "another network" in capsys.readouterr().err
    assert files() == before

    Path("run/last.ckpt").unlink()
    assert run(BRIEF) == 1
    assert "Move network.safetensors" in capsys.readouterr().err
    with full_disk(len(before[Path("run/last.ckpt")]) - 100):
        assert run(resume) == 1
    assert ".ckpt: Could not be written" in capsys.readouterr().err
    assert not Path("run/last.ckpt").exists()


def test_a_folder_named_like_a_url_keeps_its_config_and_unpickles_nothing(capsys):
    class Marker:
        def __reduce__(self):
            return os.mkdir, ("unpickled",)

    Path("http_run").mkdir()
    (own := Path("http_run/config.yaml")).write_text(CONFIG)
    fit = f"{BRIEF} --trainer.default_root_dir http_run"
    with mock.patch("torch.hub.load_state_dict_from_url", side_effect=AssertionError):
        assert run(fit) == run(f"{fit} --ckpt_path last") == 0
        torch.save({"state_dict": Marker()}, "http_run/last.ckpt")
        assert run(f"{fit} --ckpt_path http_run/last.ckpt") == 1
        assert run(f"{fit} --ckpt_path {Path('http_run/last.ckpt').absolute().as_uri()}") == 1
    assert capsys.readouterr().err.count("not unpickled") == 2
    assert not Path("unpickled").exists()
    assert own.read_text() == CONFIG
    assert yaml.safe_load(Path("http_run/config.run.yaml").read_text())["data"]["batches"] == 1


def test_predict_reports_divergence(capsys):
    torchamp.save(torchamp.UnrolledAMP(20), "undamped.safetensors")
    options = "--checkpoint undamped.safetensors --data.matrix zero-one --output x.npz"
    assert run(f"predict --config small.yaml {options}") == 3
    assert "diverged" in capsys.readouterr().err
    assert np.isfinite(np.load("x.npz")["x"]).all()


def test_a_shipped_config_resolves_by_name(capsys):
    assert run("fit --config=correlated --print_config") == 0
    assert yaml.safe_load(capsys.readouterr().out)["data"]["level"] == 0.9


@pytest.mark.parametrize(
    ("command", "code", "message"),
    [
        ("fit --config corelated", 1, "shipped configs (binary,"),
        (f"{FIT} --data.nonsense 1", 2, "nonsense"),
        (f"{FIT} --data.signals missing.npy", 1, "missing.npy"),
        (f"{FIT} --model.network.learn []", 1, "no weights"),
        (f"{FIT} --model.layer_weight 2", 1, "from 0 to 1"),
        (f"{FIT} --ckpt_path small.yaml", 1, "small.yaml"),
        (f"{FIT} --trainer.max_epochs -2", 1, "max_epochs"),
        (f"{FIT} --ckpt_path file://last.ckpt", 1, "could not be fetched"),
        (f"{FIT} --model.network.depth 100000000", 1, "Lower the depth"),
        (f"{FIT} --model.fit_prior 100000000", 1, "from 1 to 10000"),
        (f"{FIT} --data.size 100000000", 1, "Lower size"),
        (f"{FIT} --data.batch_size 100000000000", 1, "Lower size"),
        ("test --config small.yaml", 1, "no finished run"),
        ("predict --config small.yaml --checkpoint binary --output x.xls", 1, "extension"),
    ],
)
def test_mistakes_are_explained(capsys, command, code, message):
    assert run(command) == code
    assert message in capsys.readouterr().err
