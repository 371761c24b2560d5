"""Run anything that estimates signals: a network, `recover`, a baseline or a user's function."""

import inspect
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torchamp._network import UnrolledAMP
from torchamp._numerics.inputs import as_tensor
from torchamp._numerics.trees import gather
from torchamp._recover import recover
from torchamp._solution import ConvergenceWarning, Solution
from torchamp.layers import Layer
from torchamp.operators import as_operator
from torchamp.operators._inspection import dense, matrices_of
from torchamp.operators._rows import rows_of

T = TypeVar("T")
Answer = Solution | Tensor


class Trial(NamedTuple):
    """A method's answer after each of its layers, or its one answer, and the time of a call."""

    answers: list[Answer]
    seconds: float

    @property
    def x(self) -> Tensor:
        return estimate_of(self.answers[-1])


def estimate_of(answer: Answer) -> Tensor:
    return answer.x if isinstance(answer, Solution) else answer


def timed(function: Callable[[], T], device: torch.device | str) -> tuple[T, float]:
    """The result of `function()` and the seconds it took, work queued on `device` included."""

    def now() -> float:
        if torch.device(device).type != "cpu":
            torch.accelerator.synchronize(device)
        return time.perf_counter()

    start = now()
    return function(), now() - start


def run_method(method: Any, y: Tensor, A: Any, options: dict[str, Any]) -> Trial:
    """Run `method` with those of the `options` that it names and has not been given already."""
    method = partial(recover, algorithm=method) if isinstance(method, Layer) else method
    taken = {name: value for name, value in options.items() if name in _open_arguments(method)}
    call = partial(method, y, A, **taken)
    if "mask" in options.keys() - taken.keys():
        call = partial(_on_taken_rows, method, y, A, options["mask"], taken)
    with _for_inference(method):
        found, seconds = timed(call, y.device)
        if isinstance(method, UnrolledAMP):
            found = method.trajectory(y, A, **taken)
    return Trial(_as_answers(found), seconds)


@contextmanager
def _for_inference(method: Any) -> Iterator[None]:
    """A module is in eval mode meanwhile. Warnings are left out, since the statuses are counted."""
    modes = (
        {part: part.training for part in method.modules()} if isinstance(method, nn.Module) else {}
    )
    try:
        for part in modes:
            part.training = False
        with torch.no_grad(), warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            yield
    finally:
        for part, mode in modes.items():
            part.training = mode


def _open_arguments(method: Any) -> set[str]:
    try:
        names = set(inspect.signature(getattr(method, "forward", method)).parameters)
    except ValueError:  # a function that is written in C
        return set()
    given = getattr(method, "keywords", {})
    brings_channel = isinstance(given.get("algorithm"), nn.Module)
    return names - given.keys() - ({"channel"} if brings_channel else set())


def _as_answers(found: Any) -> list[Answer]:
    found = found if isinstance(found, list) else [found]
    return [one if isinstance(one, Solution) else as_tensor(one, "The estimate") for one in found]


def _on_taken_rows(method: Any, y: Tensor, A: Any, mask: Tensor, options: dict[str, Any]) -> Any:
    """The estimates of a method that takes no mask, from a call for each pattern of gaps."""
    patterns, pattern = (
        mask.expand(y.shape).reshape(-1, y.shape[-1]).unique(dim=0, return_inverse=True)
    )
    operator, parts = as_operator(A), []
    for number, taken in enumerate(patterns):
        chosen, rows = (pattern == number).view(y.shape[:-1]), taken.nonzero()[:, 0]
        own: Any = rows_of(matrices_of(operator, chosen), rows)
        cut = dict(options)
        if "sigma" in cut:
            cut["sigma"] = as_tensor(cut["sigma"], "sigma").expand(y.shape)[chosen][:, rows]
        if "covariates" in cut:
            columns = as_tensor(cut["covariates"], "covariates")
            cut["covariates"] = columns.expand(*y.shape, -1)[chosen][:, rows]
        found = method(y[chosen][:, rows], dense(own) if isinstance(A, Tensor) else own, **cut)
        estimates = tuple(estimate_of(answer).to(y.device) for answer in _as_answers(found))
        parts.append((chosen.flatten().nonzero()[:, 0], estimates))
    return list(gather(parts, y.shape[:-1]))
