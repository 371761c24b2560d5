"""The package's shape: what it promises, what it loads, and which way its imports point."""

import ast
import graphlib
import importlib
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]

# Released names may be added to, and never removed.
PUBLIC = {
    "torchamp": "Comparison ConvergenceWarning EPLayer GAMPLayer GVAMPLayer Posterior Solution "
    "Status UnrolledAMP channels compare kernel_info layers load operators posterior priors "
    "recover save state_evolution",
    "torchamp.baselines": "amp_awgn amp_oracle aop back_projection biht cosamp iht l1 omp tune_l1",
    "torchamp.channels": "Channel Gaussian OneBit Quantized Score",
    "torchamp.layers": "EPLayer GAMPLayer GVAMPLayer Layer Problem State",
    "torchamp.operators": "Blocks Convolution Cosine Fourier Hadamard Kronecker Matrix "
    "Operator RandomTransform SVD Samples Wavelet as_operator from_functions",
    "torchamp.priors": "BernoulliGaussianMixture Clustered Denoiser Diffusion Groups "
    "LowRankMixture NonNegative Prior Smooth Symbols UNet",
    "torchamp.state_evolution": "Prediction measurements_needed predict",
}

# Each part may import only itself and those before it.
ORDER = """_numerics _kernels _solution _simulation _files
operators priors channels _posing layers _compile
_calibration _solver _network _recover _held_out _methods _comparison _compare
_cross_validation _sampling _posterior
state_evolution _checkpoint baselines training benchmarks cli __main__""".split()  # noqa: SIM905


@pytest.mark.parametrize("module", PUBLIC)
def test_the_public_names(module):
    assert sorted(importlib.import_module(module).__all__) == PUBLIC[module].split()


@pytest.mark.parametrize(
    "program", ["import torchamp", "import torchamp.cli; torchamp.cli.main(['--help'])"]
)
def test_nothing_heavy_is_loaded(program):
    heavy = {"lightning", "scipy", "matplotlib", "h5py", "diffusers"}
    report = f"import sys; print(*{heavy} & set(sys.modules))"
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


def sources():
    """Each module's name and syntax tree."""
    for path in [*ROOT.glob("torchamp/**/*.py"), *ROOT.glob("training/*.py")]:
        parts = path.relative_to(ROOT).with_suffix("").parts
        name = ".".join(parts if parts[0] == "torchamp" else ("torchamp", *parts))
        yield name, ast.parse(path.read_text(encoding="utf-8"))


def imports():
    """The modules that each module imports, inside its functions too."""
    trees = dict(sources())
    graph = {name.removesuffix(".__init__"): set() for name in trees}
    for name, tree in trees.items():
        found = graph[name.removesuffix(".__init__")]
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                found |= {alias.name for alias in node.names} & graph.keys()
            elif isinstance(node, ast.ImportFrom):
                base = [name.rsplit(".", node.level)[0]] if node.level else []
                source = ".".join([*base, *filter(None, [node.module])])
                members = {f"{source}.{alias.name}" for alias in node.names}
                found |= {m if m in graph else source for m in members} & graph.keys()
    return graph


def test_imports_make_no_circle():
    graph = imports()
    assert "torchamp.layers._base" in graph["torchamp.layers._gamp"]
    assert "torchamp.training._data" in graph["torchamp.training._task"]
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_imports_point_one_way():
    def rank(module):
        return ORDER.index(module.split(".")[1])

    pairs = [(user, used) for user, others in imports().items() for used in others]
    assert [
        pair for pair in pairs if "torchamp" not in pair and rank(pair[1]) > rank(pair[0])
    ] == []


def test_no_object_reaches_into_another():
    allowed = {"_replace", "_asdict", "_fields"}  # of named tuples
    allowed |= {"_opname", "_negative_number_matcher"}  # of torch and argparse
    reaches = [
        f"{name}: {ast.unparse(node)}"
        for name, tree in sources()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and re.match("_[a-z]", node.attr)
        and node.attr not in allowed
        and not re.fullmatch(r"self|super\(\)|torch\b.*", ast.unparse(node.value))
    ]
    assert reaches == []


@pytest.mark.parametrize("module", PUBLIC)
def test_the_reference_has_every_public_name(module):
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    if f"automodule:: {module}\n" not in reference:
        for name in PUBLIC[module].split():
            assert re.search(rf"torchamp\.(\w+\.)?{name}\b", reference), name
