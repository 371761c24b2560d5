"""The time of one iteration in pure torch, relative to that of its matrix products alone.

The two are timed alternately. The native kernels are switched off, because this is the code that
runs on a GPU.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchamp._compile import Compiled
from torchamp._kernels.library import switched_off
from torchamp._methods import timed
from torchamp._network import UnrolledAMP
from torchamp._numerics.products import CPU_MODES, multiply
from torchamp._recover import recover
from torchamp._simulation import snr_db
from torchamp._solution import Status
from torchamp._solver.driver import advance
from torchamp.benchmarks._harness import Options, Row
from torchamp.benchmarks.speed._census import Census
from torchamp.benchmarks.speed._problems import Experiment, Problem, draw
from torchamp.layers import GAMPLayer, GVAMPLayer
from torchamp.layers._state import DEFAULT_TOL

_NOISE = 0.02  # of the power of A·x, which leaves the 1-bit SNR a little below 25 dB at M = 5N
_WARM_UP = 3
_TRAINED_DEPTH = 4


class Path(NamedTuple):
    """One way to run an iteration. `batch` overrides the experiment's."""

    compiled: bool = False
    batch: int | None = None
    bfloat16: bool = False
    gvamp: bool = False
    bits: int = 1
    training: bool = False


PATHS = {
    "compiled": Path(compiled=True),
    "eager": Path(),
    "eager, one signal": Path(batch=1),
    "compiled, bfloat16": Path(compiled=True, bfloat16=True),
    "GVAMP, eager": Path(gvamp=True),
    "3 bits, eager": Path(bits=3),
    "training, compiled": Path(compiled=True, training=True),
    "training, eager": Path(training=True),
}


def available(device: str) -> dict[str, Path]:
    """The paths that are worth timing. A processor that emulates bfloat16 takes minutes over it."""
    has_bfloat16 = torch.device(device).type != "cpu" or "bf16" in CPU_MODES
    return {name: path for name, path in PATHS.items() if has_bfloat16 or not path.bfloat16}


def measure(path: Path, experiment: Experiment, options: Options) -> list[Row]:
    with switched_off():
        return list(_rows(path, experiment, options))


def _rows(path: Path, experiment: Experiment, options: Options) -> Iterator[Row]:
    """A row for each repeat: the iteration, its products by `torch.matmul`, and by our kernel."""
    device, batch = options.device, path.batch or experiment.batch
    shape = experiment.size, experiment.ratio, batch, device
    problem = draw((options.seed,), *shape, noise=_NOISE, bits=path.bits)
    A = problem.A.bfloat16() if path.bfloat16 else problem.A
    step, layers = (_training_step if path.training else _iteration)(path, problem, A)
    facts = {"batch": batch, "first_seconds": timed(step, device)[1]}
    if not path.compiled and not path.training:
        with Census() as census:
            step()
        facts |= {"kernels": census.kernels, "waits": census.waits}
    if not path.training:
        algorithm: Any = "gvamp" if path.gvamp else "gamp"
        x = recover(problem.y, A, channel=problem.channel, algorithm=algorithm).x
        facts["snr_db"] = snr_db(x, problem.x, unit_norm=path.bits == 1).mean().item()

    def products(product: Callable[[Tensor, Tensor], Tensor], A: Tensor) -> Callable[[], None]:
        factors = [A, A[: min(A.shape), : min(A.shape)].contiguous()] if path.gvamp else [A]

        def run() -> None:
            for factor in factors * layers * (2 if path.training else 1):
                product(product(problem.x[:, : factor.shape[1]], factor), factor.mT)

        return run

    contenders = {
        "seconds": step,
        "matmul_seconds": products(lambda x, A: torch.matmul(x, A.mT), problem.A),
        "kernel_seconds": products(multiply, A),
    }
    for repeat in range(-_WARM_UP, experiment.repeats * (10 if batch <= 16 else 1)):
        times = {name: timed(run, device)[1] / layers for name, run in contenders.items()}
        if repeat >= 0:
            yield facts | times


def _iteration(path: Path, problem: Problem, A: Tensor) -> tuple[Callable[[], object], int]:
    """What `recover` repeats: a layer that estimates and adapts its damping, and the stop test."""
    layer = (GVAMPLayer if path.gvamp else GAMPLayer)(channel=problem.channel, damping=None)
    step = Compiled(advance) if path.compiled else advance
    with torch.no_grad():
        state, posed = layer.start(problem.y, A)
        tol = posed.unit.new_full((), DEFAULT_TOL)
        for _ in range(_WARM_UP):
            state = layer(state, posed)

    @torch.no_grad()
    def run() -> bool:
        _, status = step(layer, state, posed, tol)
        return bool((status != Status.MAX_ITERATIONS.value).any())

    return run, 1


def _training_step(path: Path, problem: Problem, A: Tensor) -> tuple[Callable[[], object], int]:
    """The forward and backward pass of a short network, set-up included, and its depth."""
    net = UnrolledAMP(_TRAINED_DEPTH, learn=("damping", "init")).to(A.device)
    if path.compiled:
        net.compile()
    return lambda: snr_db(net(problem.y, A).x, problem.x).mean().backward(), _TRAINED_DEPTH
