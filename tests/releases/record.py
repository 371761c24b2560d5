"""Write down what a release promises: `python tests/releases/record.py /tmp/release-NAME`.

Run it once, on the release itself, then move the folder to tests/data and never write it again.
Lightning stores the path of a run, which is why it is not recorded in place.
"""

import argparse
import importlib
import inspect
import json
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import torch
from lightning import Callback
from safetensors.torch import save_file

import torchamp
from torchamp import cli
from torchamp.channels import Gaussian, OneBit, Quantized
from torchamp.operators import Wavelet
from torchamp.priors import BernoulliGaussianMixture as Mixture
from torchamp.priors import (
    Clustered,
    Denoiser,
    Groups,
    LowRankMixture,
    NonNegative,
    Smooth,
    Symbols,
    UNet,
)

MODULES = ["baselines", "channels", "layers", "operators", "priors", "state_evolution", "training"]
METHODS = {
    "UnrolledAMP": "forward trajectory compile from_layers",
    "Layer": "start forward damping_weight update_prior denoise update_channel",
    "GAMPLayer": "start forward input_linear output_linear onsager",
    "GVAMPLayer": "start forward",
    "EPLayer": "start forward",
    "Prior": "start posterior update record constrain rescale report expecting start_offsets "
    "move_start",
    "Channel": "check observe score measure start infer rescale holds doubts log_likelihood guess "
    "start_offsets move_start",
    "Quantized": "uniform measure spoil",
    "LowRankMixture": "fit",
    "Operator": "forward adjoint norm squared svd to",
}
M, N = 24, 8
EDGES = [-0.4, 0.0, 0.3]
RUN = """
model:
  network: {depth: 3, learn: [damping, init], damping: 0.8}
  fit_prior: 2
data: {size: 32, ratio: [2, 4], batch_size: 4, batches: 4, held_out: 6}
trainer:
  default_root_dir: run
  accelerator: cpu
  max_epochs: 3
  logger: false
  enable_progress_bar: false
"""


def interface():
    """The parameters of every public callable, and the fields of every named tuple."""
    callables = {}
    for module in torchamp, *(importlib.import_module(f"torchamp.{name}") for name in MODULES):
        for name in module.__all__:
            if name in ("State", "Problem", "Status", "ConvergenceWarning"):
                continue  # never built by users
            if callable(item := getattr(module, name)):
                callables[f"{module.__name__}.{name}"] = item
            for method in METHODS.get(name, "").split():
                callables[f"{module.__name__}.{name}.{method}"] = getattr(item, method)
    return {
        name: [
            [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
            for p in inspect.signature(item).parameters.values()
        ]
        for name, item in callables.items()
    }


def flags(parser=None, command="torchamp"):
    """Every command with each of its flags. Those of training are pinned by the run's config."""
    for action in (parser or cli._parser())._actions:
        yield from (f"{command} {flag}" for flag in action.option_strings)
        if isinstance(action, argparse._SubParsersAction):
            for name, subparser in action.choices.items():
                yield f"{command} {name}"
                yield from flags(subparser, f"{command} {name}")


def outputs(solution):
    """A solution as named real tensors."""
    fields = {"x": solution.x, "x_var": solution.x_var, "status": solution.status}
    for part in "prior", "channel":
        fields |= {f"{part}.{k}": v for k, v in getattr(solution, part)._asdict().items()}
    return {name: as_real(value) for name, value in fields.items()}


def as_real(tensor):
    tensor = tensor.detach().resolve_conj()
    return (torch.view_as_real(tensor) if tensor.is_complex() else tensor).clone().contiguous()


def networks():
    """Each network's name, options and type of data."""
    real, pair = torch.float64, torch.complex128
    widths = Mixture(means=[0.0], variances=[2.0], fixed=["variances"])
    oracle = Mixture(nonzero_fraction=0.3, means=[0.0], variances=[1.0], fixed=True)
    dither = OneBit(thresholds=torch.randn(M, dtype=pair) / 4)
    own_edges = torch.tensor(EDGES) + torch.randn(M, 1) / 10
    u_net = Denoiser(UNet(dimensions=1, widths=(2, 2)).double().eval(), (1, N), rms=0.5)
    return [
        ("default", {}, real),
        ("classical", {"learn": (), "damping": 1.0}, real),
        ("learned-only", {"estimate": False}, real),
        ("per-entry", {"per_entry": True, "prior": Mixture(2)}, real),
        ("remove-mean", {"remove_mean": True, "channel": Quantized(EDGES)}, real),
        ("gvamp", {"algorithm": "gvamp", "channel": Gaussian(noise_var=0.01)}, pair),
        ("gvamp-per-entry", {"algorithm": "gvamp", "per_entry": True}, real),
        ("held-widths", {"prior": widths}, real),
        ("held-noise", {"channel": OneBit(noise_var=0.01, fixed=True)}, real),
        ("oracle", {"prior": oracle, "channel": OneBit(noise_var=0.01, fixed=True)}, real),
        ("dither", {"prior": Mixture(means=[1 + 1j, -1 + 0j]), "channel": dither}, pair),
        ("ep", {"algorithm": "ep"}, real),
        ("ep-analogue", {"algorithm": "ep", "channel": Gaussian(ideal=True)}, pair),
        ("flaws", {"channel": OneBit(fault_rate=0.02, offset=0.1 + 0.05j)}, pair),
        ("held-faults", {"channel": OneBit(fault_rate=0.05, fixed=["fault_rate"])}, real),
        ("glitches", {"channel": Gaussian(fault_rate=0.02)}, real),
        ("codes", {"channel": Quantized(EDGES, codes="odd", fault_rate=0.01)}, pair),
        ("own-edges", {"channel": Quantized(own_edges)}, real),
        ("clustered", {"prior": Clustered((N,))}, real),
        ("clustered-wavelets", {"prior": Clustered(Wavelet(N, "haar", 2))}, real),
        ("groups", {"prior": Groups(torch.arange(N) // 2)}, pair),
        ("low-rank", {"prior": LowRankMixture.fit(torch.randn(60, N), 2, 2)}, real),
        ("u-net", {"prior": u_net, "algorithm": "gvamp"}, real),
        ("non-negative", {"prior": NonNegative()}, real),
        ("smooth", {"prior": Smooth(N), "algorithm": "gvamp", "channel": Gaussian()}, real),
        ("smooth-ep", {"prior": Smooth(N), "algorithm": "ep", "channel": Gaussian()}, real),
        ("symbols", {"prior": Symbols([0, 1j, -1]), "channel": Quantized(EDGES)}, pair),
        ("baseline", {"channel": Gaussian(offset=0)}, pair),
        ("baseline-bins", {"channel": Quantized(EDGES, offset=0.1), "algorithm": "gvamp"}, real),
        ("learned-estimator", {"learn": ("damping", "init", "estimator")}, real),
    ]


def stack():
    """Layers of different methods and priors."""
    layers = [
        torchamp.GAMPLayer(damping=0.9, learn_damping=True),
        torchamp.GVAMPLayer(Mixture(2), damping=0.8, learn_damping=True),
        torchamp.EPLayer(Mixture(2), damping=0.7),
    ]
    return torchamp.UnrolledAMP.from_layers(layers, learn=("init",))


def measured(channel, dtype):
    A = torch.randn(M, N, dtype=dtype) / M**0.5
    u = (torch.randn(2, N, dtype=dtype) * (torch.arange(N) % 3 == 0)) @ A.T
    u = u + 0.03 * torch.randn_like(u)
    return channel.measure(u).to(dtype), A


def record_networks():
    usual, nets = {"learn": ("damping", "init"), "damping": 0.8}, {}
    for name, options, dtype in networks():
        nets[name] = torchamp.UnrolledAMP(4, **usual | options), dtype
    nets["stack"] = stack(), torch.float64
    for name, (net, _) in nets.items():
        for weight in net.parameters():
            weight.data += 0.2 * torch.randn_like(weight)
        torchamp.save(net, f"{name}.safetensors")
    nets["estimator"] = torchamp.load("estimator"), torch.float64
    for name in "gaussian", "binary", "correlated", "ill-conditioned":
        for shipped in name, f"{name}-learned-only":
            nets[shipped] = torchamp.load(shipped), torch.float64
    tensors = {}
    for name, (net, dtype) in nets.items():
        y, A = measured(net.channel, dtype)
        values = {"y": as_real(y), "A": as_real(A), **outputs(net(y, A))}
        tensors |= {f"{name}/{field}": value for field, value in values.items()}
    save_file(tensors, "outputs.safetensors")
    return {name: list(net.state_dict()) for name, (net, _) in nets.items()}


class Snapshot(Callback):
    """Keeps the checkpoint that a run would leave if it were killed in its last epoch."""

    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == 10:
            shutil.copy("run/last.ckpt", "unfinished.ckpt")


def record_run():
    Path("run.yaml").write_text(RUN)
    assert (
        cli.main(["fit", "--config", "run.yaml", "--trainer.callbacks", "__main__.Snapshot"]) == 0
    )
    shutil.rmtree("run")
    assert cli.main(["fit", "--config", "run.yaml"]) == 0
    os.remove("run.yaml")
    os.replace("unfinished.ckpt", "run/last.ckpt")
    os.replace("run/network.safetensors", "finished-run.safetensors")


def result_fields():
    """The name, type and shape of what `torchamp recover` writes. It uses the present folder."""
    random = np.random.default_rng(0)
    A = random.standard_normal((200, 20)).astype("float32")
    np.savez("problem.npz", A=A, y=A[:, :3].T > 0)
    options = "--matrix problem.npz:A --measurements problem.npz:y --output result.npz"
    assert cli.main(["recover", *options.split()]) == 0
    with np.load("result.npz") as result:
        fields = {name: [str(value.dtype), list(value.shape)] for name, value in result.items()}
    os.remove("problem.npz")
    os.remove("result.npz")
    return fields


if __name__ == "__main__":
    os.makedirs(sys.argv[1])
    os.chdir(sys.argv[1])
    torch.manual_seed(0)
    promises = {
        "state_dict": record_networks(),
        "interface": interface(),
        "flags": list(flags()),
        "result": result_fields(),
    }
    record_run()
    sections = (
        f"{json.dumps(title)}: {json.dumps(content)}".replace(']], "', ']],\n  "')
        for title, content in promises.items()
    )
    Path("promises.json").write_text("{\n" + ",\n".join(sections) + "\n}\n")
