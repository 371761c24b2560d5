"""The time of a whole call, set-up included, relative to that of its matrix products alone."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchamp._kernels.library import switched_off
from torchamp._methods import timed
from torchamp._network import UnrolledAMP
from torchamp._numerics.products import multiply
from torchamp._recover import recover
from torchamp._solution import Solution
from torchamp.benchmarks._harness import Options, Row
from torchamp.benchmarks.speed._census import Census
from torchamp.benchmarks.speed._problems import Experiment, Problem, draw

ITERATIONS = 20


class Call(NamedTuple):
    """One call to time.

    `batch` and `size` are multiples of the experiment's batch size and N, and a `batch` of 0 means
    one signal. `ratio` is M/N, and 0 `bits` means analogue values.
    """

    what: Literal["default", "iterations", "network"]
    batch: float = 1
    size: float = 1
    ratio: float = 2
    bits: int = 1
    is_complex: bool = False
    threads: int = 1
    network: UnrolledAMP | None = None  # in place of the stock one


CALLS = {
    "default call, batch": Call("default"),
    "default call, one signal": Call("default", 0),
    "default call, small batch": Call("default", 1 / 8, 0.256, 3),
    "default call, one small signal": Call("default", 0, 0.064, 4),
    "iterations, batch": Call("iterations"),
    "iterations, one signal": Call("iterations", 0),
    "iterations, small batch": Call("iterations", 1 / 8, 0.256, 3),
    "iterations, 3 bits": Call("iterations", 1 / 8, 0.256, 3, bits=3),
    "iterations, complex": Call("iterations", 1 / 8, 0.256, 3, is_complex=True),
    "iterations, analogue": Call("iterations", 1 / 8, 0.5, 0.5, bits=0),
    "iterations, many small signals": Call("iterations", 16, 0.064, 4),
    "network, one signal": Call("network", 0),
    "network, small batch": Call("network", 1 / 8, 0.256, 3),
    "iterations, batch, two threads": Call("iterations", threads=2),
    "iterations, many small signals, two threads": Call("iterations", 16, 0.064, 4, threads=2),
}


def measure(call: Call, experiment: Experiment, options: Options) -> Iterator[Row]:
    """A row for each repeat, which times the call, then its products by torch and by our kernel."""
    batch = max(round(call.batch * experiment.batch), 1)
    n = max(round(call.size * experiment.size), 16)
    shape = n, call.ratio, batch, options.device
    # A default call gets the signs without noise on which it is compared with other solvers.
    noise = 0.0 if call.what == "default" else 0.02
    problem = draw((options.seed,), *shape, noise=noise, bits=call.bits, is_complex=call.is_complex)
    solve, (_, A, x, _) = _solver(call, problem), problem

    def products(product: Callable[[Tensor, Tensor], Tensor]) -> float:
        def run() -> None:
            for _ in range(iterations):
                product(product(x, A), A.mT)

        return timed(run, options.device)[1]

    with _threads(call.threads):
        solution, first = timed(solve, options.device)
        iterations = round(solution.iterations.float().mean().item())
        with switched_off():
            in_torch = min(timed(solve, options.device)[1] for _ in range(2))
            with Census() as census:
                solve()
        facts = {"batch": batch, "shape": f"{len(A)} × {n}", "iterations": iterations}
        facts |= {"first_seconds": first, "torch_seconds": in_torch, "waits": census.waits}
        is_quick = batch < experiment.batch
        for _ in range(2 * experiment.repeats if is_quick else max(experiment.repeats // 3, 2)):
            yield facts | {
                "seconds": timed(solve, options.device)[1],
                "matmul_seconds": products(lambda x, A: torch.matmul(x, A.mT)),
                "kernel_seconds": products(multiply),
            }


def _solver(call: Call, problem: Problem) -> Callable[[], Solution]:
    y, A, _, channel = problem
    if call.what == "network":
        network = call.network or UnrolledAMP(ITERATIONS, channel=channel)
        y = y if call.network is None else network.channel.measure(problem.x @ A.T)
        return partial(torch.no_grad()(network.__call__), y, A)
    if call.what == "default":
        return partial(recover, y, A, channel=channel)
    return partial(
        recover, y, A, channel=channel, algorithm="gamp", max_iterations=ITERATIONS, tol=0
    )


@contextmanager
def _threads(count: int) -> Iterator[None]:
    """Use `count` threads inside this context. A count of 1 keeps the user's own setting."""
    before = torch.get_num_threads()
    torch.set_num_threads(count if count > 1 else before)
    try:
        yield
    finally:
        torch.set_num_threads(before)
