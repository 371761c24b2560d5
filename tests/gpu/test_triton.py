"""The Triton kernels that `compile=True` gives a GPU, run and compiled without one."""

import json
import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
import torch

HERE = Path(__file__).parent
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not find_spec("triton"), reason="needs the extra `triton`"),
    pytest.mark.skipif(not torch.__version__.startswith("2.13"), reason="patches torch 2.13"),
]


def run(*arguments, **environment):
    environment |= {"PYTHONPATH": str(HERE.parent), "TORCHAMP_KERNELS": "0"}
    command = [sys.executable, "-W", "error::RuntimeWarning", HERE / "triton_on_cpu.py", *arguments]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return json.loads(done.stdout.splitlines()[-1])


@pytest.mark.parametrize("kind", ["sign", "bins", "linear"])
def test_the_kernels_are_few_match_eager_torch_and_compile(kind, tmp_path):
    folder = tmp_path / "kernels"
    folder.mkdir()
    found = run("interpret", kind, folder, TRITON_INTERPRET="1")
    print(found)
    assert 0 < found["inference"] <= 10 < found["training"]
    assert max(found["errors"]) < 1e-3
    for capability in "80", "90":
        sizes = run("compile", capability, folder, TRITON_CACHE_DIR=str(tmp_path / "cache"))
        assert len(sizes) > found["inference"]
        assert min(sizes) > 0
