import json
import subprocess
import sys
from importlib.resources import files
from pathlib import Path

import pytest
import safetensors
import safetensors.torch
import torch
import yaml
from torch import nn

import torchamp
from torchamp import UnrolledAMP
from torchamp._checkpoint.container import _digest
from torchamp._simulation import add_noise, draw_matrix, draw_signals, quantize, seeded, snr_db
from torchamp.channels import Gaussian, OneBit, Quantized
from torchamp.operators import Wavelet
from torchamp.priors import BernoulliGaussianMixture as Mixture
from torchamp.priors import Clustered, Denoiser, Groups, LowRankMixture
from torchamp.training import RecoveryData

BOTH = ("damping", "init")
FROZEN = Path(__file__).with_name("data") / "format-1.safetensors"
GAINS = {"gaussian": -0.05, "binary": 3, "correlated": 2, "ill-conditioned": 1.5}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "net.safetensors"


def perturbed(network):
    generator = seeded("weights")
    for weight in network.parameters():
        weight.data += 0.2 * torch.randn(weight.shape, generator=generator, dtype=weight.dtype)
    return network


@torch.no_grad()
def assert_same(loaded, saved, dtype=torch.float32):
    assert loaded.settings == saved.settings
    torch.testing.assert_close(loaded.state_dict(), saved.state_dict(), rtol=0, atol=0)
    generator = seeded("problem")
    A = torch.randn(40, 16, generator=generator, dtype=dtype) / 6
    y = saved.channel.measure(draw_signals(generator, 3, 16, 0.2).to(dtype) @ A.T)
    torch.testing.assert_close(loaded(y, A), saved(y, A), rtol=0, atol=0)


def rewrite(path, change):
    """Let `change` edit a file's header and tensors, and put the checksum right."""
    with safetensors.safe_open(path, "pt") as file:
        header = json.loads(file.metadata()["torchamp"])
    tensors = safetensors.torch.load(path.read_bytes())
    del header["sha256"]
    change(header, tensors)
    header["sha256"] = _digest(header, tensors)
    path.write_bytes(safetensors.torch.save(tensors, {"torchamp": json.dumps(header)}))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"learn": ()},
        {"learn": "init", "damping": 0.6, "estimate": False},
        {"algorithm": "gvamp", "per_entry": True},
        {"remove_mean": True},
        {"algorithm": "ep"},
        {"prior": Mixture(4)},
        {"prior": Groups(torch.arange(16) % 3)},
        {"prior": Clustered((2, 8))},
        {"prior": Clustered(Wavelet(16, "haar"))},
        {"prior": LowRankMixture.fit(torch.arange(480.0).view(30, 16).cos(), 2, 3)},
        {"prior": Mixture(nonzero_fraction=0.2, fixed=True)},
        {"prior": Mixture(means=[0.0], variances=[2.0], fixed=["variances"])},
        {"prior": Mixture(weights=[1, 3], means=[-1, 1], variances=[0.1, 0.2], fixed=True)},
        {"channel": OneBit(noise_var=0.01, fixed=True)},
        {"channel": OneBit(thresholds=0.1)},
        {"channel": OneBit(thresholds=torch.linspace(-1, 1, 80, dtype=torch.float64)[::2])},
        {"channel": Quantized([-0.3, 0.0, 0.1], noise_var=0.02)},
        {"channel": Gaussian(noise_var=0.0)},
        {"channel": Gaussian(fault_rate=0.03)},
        {"channel": OneBit(ideal=True)},
        {"channel": OneBit(fault_rate=0.02, offset=0.0)},
        {"channel": OneBit(noise_var=0.01, fault_rate=0.02, offset=0.1, fixed=["offset"])},
        {"channel": Quantized([-0.3, 0.0, 0.1], codes="odd", fault_rate=0.1, fixed=True)},
        {"channel": Quantized.uniform(2, torch.linspace(0.1, 0.2, 40), centre=0.01)},
    ],
    ids=lambda options: ",".join(options),
)
def test_a_network_comes_back_exactly(path, options):
    network = perturbed(UnrolledAMP(3, **{"learn": BOTH} | options))
    torchamp.save(network, path)
    assert_same(torchamp.load(path), network)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float16, torch.bfloat16])
def test_weights_keep_their_precision(path, dtype):
    network = perturbed(UnrolledAMP(2, learn=BOTH).to(dtype))
    torchamp.save(network, path)
    assert_same(torchamp.load(path), network, torch.float64)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_complex_means_and_thresholds_come_back(path, dtype):
    channel = OneBit(thresholds=torch.randn(40, generator=seeded(0), dtype=dtype).conj() / 4)
    prior = Mixture(means=[1 + 1j, -1 + 0j], variances=[0.1, 0.1])
    network = perturbed(UnrolledAMP(2, learn=BOTH, prior=prior, channel=channel))
    torchamp.save(network, path)
    assert_same(torchamp.load(path), network, dtype)


def test_learned_thresholds_come_back_as_weights(path):
    channel = OneBit(thresholds=nn.Parameter(torch.randn(40, generator=seeded(0)) / 4))
    torchamp.save(network := UnrolledAMP(2, channel=channel), path)
    assert_same(loaded := torchamp.load(path), network)
    assert isinstance(loaded.channel.thresholds, nn.Parameter)


def test_own_parts_are_passed_to_load_and_stored_once(path):
    class Louder(Gaussian):
        def __init__(self):
            super().__init__()
            self.gain = nn.Parameter(torch.ones(()))

    network = perturbed(UnrolledAMP(3, prior=Denoiser(nn.Linear(16, 16)), channel=Louder()))
    torchamp.save(network, path)
    stored = set(safetensors.torch.load(path.read_bytes()))
    assert stored == {"prior.module.weight", "prior.module.bias", "channel.gain"}
    prior = Denoiser(nn.Linear(16, 16))
    with pytest.raises(ValueError, match=r"prior is a Denoiser.*prior=\.\.\."):
        torchamp.load(path)
    with pytest.raises(ValueError, match=r"channel is a Louder.*channel=\.\.\."):
        torchamp.load(path, prior=prior)
    with pytest.raises(ValueError, match=r"module.bias is \(16,\) in the file but \(8,\)"):
        torchamp.load(path, prior=Denoiser(nn.Linear(8, 8)), channel=Louder())
    loaded = torchamp.load(path, prior=prior, channel=Louder())
    assert loaded.prior is prior
    assert_same(loaded, network)


def test_format_1_still_opens():
    """Never write this file again: it stands for those that users have."""
    network = torchamp.load(FROZEN)
    settings = {
        "depth": 2,
        "algorithm": "gamp",
        "damping": 0.75,
        "learn": ["damping", "init"],
        "estimate": True,
        "per_entry": True,
        "remove_mean": False,
    }
    assert settings.items() <= network.settings.items()
    prior = Mixture(
        nonzero_fraction=0.25,
        weights=[0.25, 0.75],
        means=[-1 + 0.5j, 1 + 0j],
        variances=[0.5, 0.125],
        fixed=["weights"],
    )
    assert network.prior.settings == prior.settings
    assert (network.channel.noise_var, network.channel.fixed) == (0.015625, False)
    assert network.channel.thresholds.tolist() == [0.5 - 1j, 0.25j, -2]
    assert {name: w.flatten().tolist() for name, w in network.named_parameters()} == {
        "layers.0.damping.offset": [0.125],
        "layers.0.update_damping.offset": [0.25],
        "layers.1.damping.offset": [0.375],
        "layers.1.update_damping.offset": [0.5],
        "offsets.means": [0.625, 0.75],
        "offsets.noise_var": [0.875],
        "offsets.nonzero_fraction": [1.0],
        "offsets.variances": [1.125, 1.25],
        "offsets.x_var": [1.375],
    }
    dampings = [d.value for layer in network.layers for d in (layer.damping, layer.update_damping)]
    assert dampings == pytest.approx([0.66187, 0.77880, 0.51547, 0.60653], abs=1e-5)


def test_no_truncation_or_changed_bit_goes_unnoticed(path):
    content = FROZEN.read_bytes()
    for at in range(0, len(content), 3):
        path.write_bytes(content[:at])
        with pytest.raises(ValueError, match="damaged"):
            torchamp.load(path)
        path.write_bytes(content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :])
        with pytest.raises(ValueError, match=r"net\.safetensors"):
            torchamp.load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda h, t: h.update(version=5), "version 5.*Upgrade"),
        (lambda h, t: h["prior"].update(kind="os.system"), "damaged"),
        (lambda h, t: h["network"].update(depth=10**9), "Lower the depth"),
        (lambda h, t: h["network"].update(depth=3), "absent in the file"),
        (lambda h, t: h.update(network=[]), "damaged"),
        (lambda h, t: t["offsets.x_var"].fill_(torch.nan), "offsets.x_var holds NaN"),
    ],
)
def test_a_file_with_a_right_checksum_is_still_checked(path, change, message):
    path.write_bytes(FROZEN.read_bytes())
    rewrite(path, change)
    with pytest.raises(ValueError, match=message):
        torchamp.load(path)


def test_foreign_and_missing_files_are_explained(path, tmp_path):
    safetensors.torch.save_file({"weight": torch.ones(2)}, path)
    with pytest.raises(ValueError, match="no torchamp network"):
        torchamp.load(path)
    torch.save({}, tmp_path / "last.ckpt")
    with pytest.raises(ValueError, match=r"network\.safetensors"):
        torchamp.load(tmp_path / "last.ckpt")
    with pytest.raises(FileNotFoundError, match=r"shipped checkpoints.*ill-conditioned"):
        torchamp.load("gausian")


def test_what_would_not_come_back_is_not_saved(path):
    torchamp.save(UnrolledAMP(2), path)
    before = path.read_bytes()
    mixed, spoiled = (UnrolledAMP(2, learn=BOTH) for _ in range(2))
    mixed.layers[1].channel = OneBit(noise_var=0.1)
    spoiled.offsets["x_var"].data.fill_(torch.inf)
    for network, message in (mixed, "another channel"), (spoiled, "infinity"):
        with pytest.raises(ValueError, match=message):
            torchamp.save(network, path)
    with pytest.raises(TypeError, match="and then a path"):
        torchamp.save(path, spoiled)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.slow
def test_a_shipped_name_loads_anywhere_without_lightning(tmp_path):
    (tmp_path / "binary").mkdir()
    code = (
        "import sys, torchamp.cli; torchamp.load('binary'); torchamp.cli.main(['--help']);"
        "assert 'lightning' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True, capture_output=True)


@pytest.mark.parametrize("name", [f + twin for f in GAINS for twin in ("", "-learned-only")])
def test_a_shipped_network_has_the_settings_of_its_config(name):
    config = yaml.safe_load((files("torchamp.configs") / f"{name}.yaml").read_bytes())
    network = torchamp.load(name)
    settings = config["model"]["network"] | {"detach_estimates": False}  # which changes no answer
    assert network.settings == UnrolledAMP(**settings).settings
    assert network.settings["estimate"] == (name in GAINS)


@pytest.mark.parametrize(("family", "gain"), GAINS.items())
@torch.no_grad()
def test_shipped_networks_beat_the_best_constant_damping(family, gain):
    config = yaml.safe_load((files("torchamp.configs") / f"{family}.yaml").read_bytes())
    y, A, x, _ = RecoveryData(**config["data"], batch_size=128, seed=7).draw("test", 0, OneBit())
    networks = [torchamp.load(family), *(UnrolledAMP(10, damping=d / 10) for d in range(2, 11))]
    trained, *classical = (snr_db(network(y, A).x, x).mean() for network in networks)
    assert trained >= max(classical) + gain


@torch.no_grad()
def test_a_shipped_network_works_at_another_size():
    generator = seeded("size")
    A, x = (
        draw_matrix(generator, 1500, 500, "correlated", 0.9),
        draw_signals(generator, 16, 500, 0.1),
    )
    y = quantize(add_noise(generator, x @ A.T, 1e-3))
    networks = torchamp.load("correlated"), UnrolledAMP(10, damping=0.3)
    trained, classical = (snr_db(network(y, A).x, x).mean() for network in networks)
    assert trained > classical + 2


def test_version_1_with_the_default_prior_still_opens():
    """Its learned starts have one row for each of the prior's candidates."""
    network = torchamp.load(FROZEN.with_name("format-1-default-prior.safetensors"))
    assert network.offsets["means"].shape == (3, 3, 1)
    assert all((weight == 0.25).all() for weight in network.parameters())


def test_a_run_s_folder_loads_once_it_is_finished(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "run").mkdir()
    with pytest.raises(FileNotFoundError, match=r"no finished run.*--ckpt_path last"):
        torchamp.load("~/run")
    torchamp.save(torchamp.UnrolledAMP(3), "~/run/network.safetensors")
    assert len(torchamp.load("~/run").layers) == 3


@pytest.mark.parametrize("flags", [(True, True), (False, True), (False, False)])
def test_only_detached_estimates_need_format_4(path, flags):
    layers = [torchamp.GAMPLayer(detach_estimates=flag) for flag in flags]
    plain = torchamp.UnrolledAMP(2, detach_estimates=flags[0])
    for network in torchamp.UnrolledAMP.from_layers(layers), plain:
        torchamp.save(network, path)
        wanted = [layer.detach_estimates for layer in network.layers]
        assert [layer.detach_estimates for layer in torchamp.load(path).layers] == wanted
        with safetensors.safe_open(path, "pt") as file:
            assert (json.loads(file.metadata()["torchamp"])["version"] == 4) == any(wanted)
