"""Every example in the docstrings and in the manual runs, and every link leads somewhere."""

import ast
import doctest
import importlib
import re
import shlex
import sys
import tomllib
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from PIL import Image

from problems import whole_graphs
from torchamp.cli import _parser, main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
FOLDERS = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["package-dir"]
MODULES = [
    ".".join((package, *path.relative_to(ROOT / folder).with_suffix("").parts))
    for package, folder in FOLDERS.items()
    for path in sorted((ROOT / folder).rglob("*.py"))
    if ">>>" in path.read_text(encoding="utf-8")
]
NOT_CODE = {"math", "{toctree}", "{eval-rst}", "{command-help}"}
SHORT_RUN = "--trainer.max_steps 2 --data.held_out 4 --data.batch_size 4".split()  # noqa: SIM905


def blocks(page):
    """The language and the text of each block of code."""
    found = re.findall(r"^```(\S*).*?\n(.*?)^```$", page.read_text(encoding="utf-8"), re.M | re.S)
    return [(language, text) for language, text in found if language not in NOT_CODE]


def page_case(page):
    marks = [pytest.mark.slow] * (page.parent.name == "tutorials" or page.stem == "training")
    return pytest.param(page, id=page.name, marks=marks)


@pytest.fixture(autouse=True)
def seeded_in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


@pytest.fixture
def users_files(tmp_path, monkeypatch):
    """The files that the manual's commands take a user to have."""
    rng = np.random.default_rng(0)
    A, x = rng.normal(size=(96, 24)), rng.normal(size=(40, 24)) * (np.arange(24) % 6 == 0)
    np.save("A.npy", A)
    np.save("y.npy", np.sign(x[:3] @ A.T))
    np.save("signs.npy", np.sign(x @ A.T))
    np.savetxt("y.csv", np.sign(x[:3] @ A.T), delimiter=",")
    scipy.io.savemat("lab.mat", {"A": A, "x": x})
    np.floor(x[:3] @ A.T / 0.1).astype(np.int8).tofile("capture.bin")
    Path("patterns").mkdir()
    for k, pattern in enumerate(patterns := rng.random((40, 8, 8)) < 0.5):
        Image.fromarray(pattern).save(f"patterns/{k}.png")
    np.savetxt("light.csv", (patterns * np.linspace(0, 1, 8)).sum((1, 2)))
    monkeypatch.syspath_prepend(tmp_path)
    yield
    sys.modules.pop("my_variant", None)


@pytest.mark.parametrize("name", MODULES)
def test_docstrings(name):
    module = importlib.import_module(name.removesuffix(".__init__"))
    failed, attempted = doctest.testmod(module, extraglobs={"torch": torch})
    assert attempted > 0
    assert failed == 0


def run_command(line):
    """Training is cut short. A benchmark is only parsed, since each has a test that runs it."""
    program, *words = shlex.split(line, comments=True)
    if program == "make":
        assert f"\n{words[0]}:" in (ROOT / "Makefile").read_text()
    elif words[0] == "benchmark":
        assert _parser().parse_args(words).run
    else:
        assert program == "torchamp"
        assert main([*words, *SHORT_RUN * (words[0] == "fit")]) == 0, line


@pytest.mark.usefixtures("users_files")
@pytest.mark.parametrize("page", [page_case(page) for page in PAGES if blocks(page)])
def test_code_blocks(page):
    """A block that starts with a file's name as a comment is saved as that file."""
    if page.stem == "pipeline" and whole_graphs.args[0]:
        pytest.skip("Export needs a later torch.")
    namespace = {"__name__": page.stem}
    for language, text in blocks(page):
        if file := re.match(r"# (\w+\.(py|yaml))\n", text):
            Path(file[1]).write_text(text, encoding="utf-8")
            importlib.invalidate_caches()
        elif language == "sh":
            for line in text.replace("\\\n", "").splitlines():
                run_command(line)
        else:
            assert language == "python"
            exec(compile(text, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8"))
    for file, anchor in links:
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def anchors(page):
    headings = re.findall(r"^#+ (.+)", page.read_text(encoding="utf-8"), re.M)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@cache
def defined_names():
    """Each name that the source defines, alone and behind that of its class or module."""
    names = set()
    for path in ROOT.glob("torchamp/**/*.py"):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        owners = [(node.name, node) for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]
        for owner, part in [(path.stem.strip("_"), tree), *owners]:
            for node in ast.walk(part):
                is_set = isinstance(getattr(node, "ctx", None), ast.Store)
                field = "id" if isinstance(node, ast.Name) else "attr"
                name = getattr(node, field, None) if is_set else getattr(node, "name", None)
                name = node.arg if isinstance(node, ast.arg) else name
                names |= {name, f"{owner}.{name}"}
    return names


@pytest.mark.parametrize("name", ["method.md", "tour.md"])
def test_the_code_that_a_guide_names_exists(name):
    words = re.findall(r"`([\w./]+)`", (ROOT / "docs" / name).read_text(encoding="utf-8"))
    assert len(words) > 20
    for word in words:
        if "/" in word or word.endswith((".py", ".txt", ".toml")):
            assert any((place / word).exists() for place in (ROOT, ROOT / "torchamp")), word
        else:
            assert word.removeprefix("torchamp.") in defined_names()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_tables_have_a_rule_under_their_heading(page):
    for rule in re.findall(r"\n\n\|.*\n(.*)", page.read_text(encoding="utf-8")):
        assert re.fullmatch(r"[-|: ]+", rule)
