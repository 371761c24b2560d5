"""The package's shape: what it promises, what it loads, and which way its imports point."""

import ast
import importlib
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]

# Released names may be added to, and never removed.
PUBLIC = {
    "torchamp": "ConvergenceWarning GAMPLayer GVAMPLayer Solution Status UnrolledAMP channels "
    "layers load operators priors recover save state_evolution",
    "torchamp.baselines": "amp_awgn amp_oracle back_projection biht cosamp iht l1 omp tune_l1",
    "torchamp.channels": "Channel Gaussian OneBit Quantized Score",
    "torchamp.layers": "GAMPLayer GVAMPLayer Layer Problem State",
    "torchamp.operators": "Kronecker Matrix Operator RandomTransform SVD Wavelet as_operator "
    "from_functions",
    "torchamp.priors": "BernoulliGaussianMixture Denoiser Prior",
    "torchamp.state_evolution": "Prediction measurements_needed predict",
}

# Each part may import only itself and those before it.
ORDER = """_numerics _solution _simulation _files
priors channels operators layers
_network _recover state_evolution _checkpoint baselines training benchmarks
cli __main__""".split()  # noqa: SIM905


@pytest.mark.parametrize("module", PUBLIC)
def test_the_public_names(module):
    assert sorted(importlib.import_module(module).__all__) == PUBLIC[module].split()


@pytest.mark.parametrize(
    "program", ["import torchamp", "import torchamp.cli; torchamp.cli.main(['--help'])"]
)
def test_nothing_heavy_is_loaded(program):
    report = "import sys; print(*{'lightning', 'scipy', 'matplotlib', 'h5py'} & set(sys.modules))"
    command = [sys.executable, "-c", f"{program}; {report}"]
    assert subprocess.check_output(command, text=True).splitlines()[-1] == ""


def test_every_package_goes_into_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    found = [
        ".".join((package, *init.parent.relative_to(ROOT / folder).parts))
        for package, folder in listed["package-dir"].items()
        for init in (ROOT / folder).rglob("__init__.py")
    ]
    assert sorted(found) == sorted(listed["packages"])


def test_imports_point_one_way():
    upward = []
    for path in [*ROOT.glob("torchamp/**/*.py"), *ROOT.glob("training/*.py")]:
        parts = path.relative_to(ROOT).with_suffix("").parts
        part = parts[1] if parts[0] == "torchamp" else parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("torchamp."):
                imported = node.module.split(".")[1]
                if part != "__init__" and ORDER.index(imported) > ORDER.index(part):
                    upward.append((path.name, node.module))
    assert upward == []
