"""Run the Triton kernels that Inductor generates for a GPU, on a CPU and in Triton's interpreter.

This patches internals of the pinned torch. Triton decides when it is imported whether it will
interpret or compile, so test_triton.py runs this file once for each.
"""

import ast
import json
import re
import runpy
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import torch
import triton
import triton.language as tl
from scipy import special
from torch._inductor import config
from torch._inductor.async_compile import AsyncCompile
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

import torchamp
from problems import case
from torchamp import _compile

HEADER = """import triton
import triton.language as tl
from torch._inductor.runtime import triton_helpers
from torch._inductor.runtime.triton_helpers import libdevice, math as tl_math

"""
# The blocks are short, so that a kernel has several programs, loops more than once, and masks.
REDUCTION_BLOCKS = {"XBLOCK": 4, "YBLOCK": 2, "R0_BLOCK": 512}
POINTWISE_BLOCKS = {"XBLOCK": 1024, "YBLOCK": 4}


class Libdevice:
    """NumPy in the place of CUDA's library of functions, which the interpreter lacks."""

    def __getattr__(self, name):
        own = {"rsqrt": lambda x: x**-0.5, "pow": np.power, "erfc": special.erfc}
        function = own.get(name) or getattr(np, name)

        def call(*arguments):
            values = function(*(each.handle.data for each in arguments))
            dtype = tl.int1 if values.dtype == bool else arguments[0].dtype
            handle = type(arguments[0].handle)(values, dtype)
            return tl.tensor(handle, tl.block_type(dtype, list(values.shape)))

        return call


class Kernel:
    """A generated kernel without Inductor's autotuner, which needs a GPU. Its file also records the
    types of its arguments and its blocks, so that it can be compiled afterwards."""

    def __init__(self, name, source, folder, launches):
        signature = ast.literal_eval(re.search(r"'signature': (\{.*?\})", source)[1])
        sizes = REDUCTION_BLOCKS if "r0_numel" in signature else POINTWISE_BLOCKS
        self.blocks = {key: sizes[key] for key in signature if key.endswith("BLOCK")}
        self.name, self.parameters, self.launches = name, list(signature), launches
        path = Path(folder, f"{len(list(Path(folder).glob('*.py')))}_{name[:40]}.py")
        body = source[source.index("@triton.jit") :]
        path.write_text(f"{HEADER}{body}\n{signature=}\nblocks={self.blocks}\nkernel={name}\n")
        self.kernel = runpy.run_path(str(path))["kernel"]
        self.kernel.fn.__globals__["libdevice"] = Libdevice()

    def run(self, *arguments, stream):
        named = dict(zip(self.parameters, arguments, strict=False))
        sizes = {f"{a.upper()}BLOCK": named[f"{a}numel"] for a in "xy" if f"{a}numel" in named}
        grid = [triton.cdiv(size, self.blocks.get(block, 1)) for block, size in sizes.items()]
        self.launches.append(self.name)
        with np.errstate(all="ignore"):  # masked lanes hold anything
            self.kernel[tuple(grid)](*arguments, **self.blocks)


@contextmanager
def interpreted(folder):
    """A context in which `torch.compile` makes Triton kernels for CPU tensors, and leaves them in
    `folder`. It gives the list to which each launch adds its kernel's name."""
    launches = []

    def load(_, name, source, device_str):
        return Kernel(name, source, folder, launches)

    with ExitStack() as stack:
        for patch in (
            config.patch(cpu_backend="triton", compile_threads=1, force_disable_caches=True),
            mock.patch("torch.utils._triton.triton_hash_with_backend", return_value="cpu"),
            mock.patch("torch._inductor.scheduler.has_triton", return_value=True),
            mock.patch.object(_compile, "_ON_CPU", _compile._ON_GPU),
            mock.patch.object(AsyncCompile, "triton", load),
            torch.backends.mkldnn.flags(enabled=False),
        ):
            stack.enter_context(patch)
        yield launches


def interpret(kind, folder):
    """The launches of a compiled layer, and the errors of two layers and of their gradient."""
    c = case(kind, m=600, n=200, count=6)
    plain, net = (
        torchamp.UnrolledAMP(2, channel=c.channel, damping=0.8, learn=learn)
        for learn in ((), ("damping", "init"))
    )

    def results():
        answer = plain(c.y, c.A)
        count, x = len(launches), net(c.y, c.A).x
        gradient = torch.autograd.grad((x - c.x).square().sum(), list(net.parameters()))
        return count, [answer.x, answer.x_var, x, torch.cat([g.flatten() for g in gradient])]

    with interpreted(folder) as launches:
        _, wanted = results()
        plain.compile()
        net.compile()
        count, got = results()
    errors = [((a - b).norm() / b.norm()).item() for a, b in zip(got, wanted, strict=True)]
    return {"inference": count / 2, "training": (len(launches) - count) / 2, "errors": errors}


def compile_for(capability, folder):
    """The size of each kernel's machine code for this generation of NVIDIA's GPUs."""
    sizes = []
    for path in Path(folder).glob("*.py"):
        found = runpy.run_path(str(path))
        ones = {name: 1 for name, kind in found["signature"].items() if kind == "constexpr"}
        row = {"XBLOCK": 1} if "r0_numel" in found["signature"] else {}  # as a GPU takes long rows
        source = ASTSource(found["kernel"], found["signature"], ones | found["blocks"] | row)
        compiled = triton.compile(source, GPUTarget("cuda", int(capability), 32), {"num_warps": 8})
        sizes.append(len(compiled.asm["cubin"]))
    return sizes


if __name__ == "__main__":
    job, *arguments = sys.argv[1:]
    print(json.dumps({"interpret": interpret, "compile": compile_for}[job](*arguments)))
