"""The time of a whole call, its entry included, over that of its products by the fastest kernel."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchamp._numerics.products import multiply
from torchamp._recover import recover
from torchamp.benchmarks._harness import Options, Row, timed
from torchamp.benchmarks.speed._problems import Experiment, draw

ITERATIONS = 20


class Call(NamedTuple):
    """The batch and N as multiples of the experiment's, and M/N. A batch of 0 is one signal."""

    compiled: bool
    batch: float = 1
    size: float = 1
    ratio: float = 2
    is_complex: bool = False


CALLS = {
    "tall, compiled": Call(True, ratio=5),
    "compiled": Call(True),
    "eager": Call(False),
    "small, compiled": Call(True, 16, 0.064, 4),
    "small, eager": Call(False, 16, 0.064, 4),
    "one signal, compiled": Call(True, 0),
    "one signal, eager": Call(False, 0),
    "complex, compiled": Call(True, is_complex=True),
    "complex, eager": Call(False, is_complex=True),
    "small and complex, compiled": Call(True, 4, 0.064, 4, True),
    "small and complex, eager": Call(False, 4, 0.064, 4, True),
}


def measure(call: Call, experiment: Experiment, options: Options) -> Iterator[Row]:
    """A row for each repeat, in which the call and the two kernels take turns."""
    batch, n = (
        max(round(call.batch * experiment.batch), 1),
        max(round(call.size * experiment.size), 8),
    )
    y, A, x, _ = draw(
        (options.seed,),
        n,
        call.ratio,
        batch,
        options.device,
        noise=0.02,
        is_complex=call.is_complex,
    )
    solve = partial(
        recover, y, A, algorithm="gamp", max_iterations=ITERATIONS, tol=0, compile=call.compiled
    )

    def products(product: Callable[[Tensor, Tensor], Tensor]) -> float:
        def run() -> None:
            for _ in range(ITERATIONS):
                product(product(x, A), A.mT)

        return timed(run, options.device)[1]

    facts = {
        "batch": batch,
        "shape": f"{len(A)} × {n}",
        "first_seconds": timed(solve, options.device)[1],
    }
    for _ in range(experiment.repeats if batch == 1 else max(experiment.repeats // 3, 2)):
        yield facts | {
            "seconds": timed(solve, options.device)[1],
            "matmul_seconds": products(lambda x, A: torch.matmul(x, A.mT)),
            "kernel_seconds": products(multiply),
        }
