"""`torch.compile` for one iteration, so that the code is reused at every depth and batch size."""

import inspect
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from torchamp._numerics.trees import map_tensors
from torchamp.layers import Layer, Problem, State

# A function of a layer, a state and a problem. Every tensor that it returns has the batch axes.
Step = Callable[..., Any]

# Each dtype, shape of problem and kind of layer is compiled separately, and torch's default of 8
# such variants is soon reached.
_RECOMPILE_LIMIT = 64
# A layer is a few hundred small operations, which Inductor would fuse only 64 at a time.
_FUSION = {"max_fusion_size": 256}
# A GPU pays for each launch, and Inductor would unroll the sums over a mixture's components and
# then give each shape a kernel of its own. A CPU pays for each array, and Inductor would store the
# parts of a long formula.
_ON_GPU, _ON_CPU = {"unroll_reductions_threshold": 1}, {"realize_opcount_threshold": 200}


def iterate(layer: Layer, state: State, problem: Problem) -> State:
    return layer(state, problem)


class Compiled:
    """A `step` under `torch.compile`, which runs eagerly if compilation fails.

    Only one iteration is compiled. Compiling a whole network would unroll it, so that the time to
    compile would grow with the number of layers.
    """

    def __init__(self, step: Step, **options: Any) -> None:
        self.step, self.options = step, options
        make = partial(_compile if options else _compile_once, step, **options)
        self.compiled: dict[bool, Step] | None = {is_cpu: make(is_cpu) for is_cpu in (False, True)}
        self.had_batches = False

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Compiled, self.step, **self.options), ()

    def __call__(self, layer: Layer, state: State, problem: Problem, *rest: Any) -> Any:
        if self.compiled is None or state.x.numel() == 0:
            return self.step(layer, state, problem, *rest)
        shared = state.x.ndim == 2 and len(problem.A.shape) == 2
        several = shared and len(state.x) > 1
        if shared and self.had_batches and not several:
            # A batch of one would be compiled afresh, so duplicate the signal and reuse the code.
            twice = problem.map(lambda tensor: torch.cat([tensor, tensor]), state)
            return map_tensors(lambda tensor: tensor[:1], self(layer, *twice, *rest))
        self.had_batches |= several
        if torch.is_grad_enabled() and any(
            leaf.requires_grad for leaf in (problem.unit, state.x, *layer.parameters())
        ):
            # The first layer's state needs no gradient, so it would be compiled separately.
            state = map_tensors(_requiring_grad, state)
        state, problem = problem.map(_with_dynamic_batch if several else _with_usual_strides, state)
        try:
            new = self.compiled[state.x.is_cpu](layer, state, problem, *rest)
        except _backend_error() as error:
            self.compiled = None
            warnings.warn(
                f"Compilation failed, so torchamp runs eagerly. The CPU needs a C++ compiler, and "
                f"a GPU needs Triton. The cause: {str(error).strip().splitlines()[0]}",
                RuntimeWarning,
                stacklevel=2,
            )
            return self.step(layer, state, problem, *rest)
        return map_tensors(Tensor.clone, new) if self._overwrites_results else new

    @property
    def _overwrites_results(self) -> bool:
        """Whether the step becomes a CUDA graph, whose every replay writes to the same memory."""
        if not self.options:
            return False
        asked = (self.options.get("options") or {}).get("triton.cudagraphs", False)
        return asked or self.options.get("mode") in ("reduce-overhead", "max-autotune")


def _compile(step: Step, is_cpu: bool, **options: Any) -> Step:
    if "recompile_limit" in inspect.signature(torch.compile).parameters:  # an older torch lacks it
        options = {"recompile_limit": _RECOMPILE_LIMIT, **options}
    if options.get("backend", "inductor") == "inductor" and not options.get("options"):
        from torch._inductor import list_mode_options  # which takes seconds to import

        of_mode = list_mode_options(options.pop("mode", None) or "default")
        options["options"] = _FUSION | (_ON_CPU if is_cpu else _ON_GPU) | of_mode
    return torch.compile(step, **options)


def _backend_error() -> type[Exception]:
    """The exception that a failed backend raises. `ShortenTraceback` covers missing Triton too."""
    errors = torch._dynamo.exc
    return getattr(errors, "ShortenTraceback", errors.BackendCompilerFailed)


_compile_once = cache(_compile)


def _requiring_grad(tensor: Tensor) -> Tensor:
    if tensor.requires_grad or not (tensor.is_floating_point() or tensor.is_complex()):
        return tensor
    return tensor.detach().requires_grad_()


def _with_usual_strides(tensor: Tensor) -> Tensor:
    """The tensor with standard contiguous strides, since compiled code is specialised to them."""
    if tensor.stride() == _usual_strides(tensor.shape):
        return tensor
    return tensor.contiguous().view(-1).view(tensor.shape)


@cache
def _usual_strides(shape: torch.Size) -> tuple[int, ...]:
    return torch.empty(shape, device="meta").stride()


def _with_dynamic_batch(tensor: Tensor) -> Tensor:
    """The tensor with standard strides, marked so that its batch size is compiled as a variable."""
    tensor = tensor.contiguous().view(-1).view(tensor.shape)
    torch._dynamo.maybe_mark_dynamic(tensor, 0)
    return tensor
