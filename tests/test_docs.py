"""Every example in the docstrings, the README and docs/ runs, and every link leads somewhere."""

import doctest
import importlib
import re
import tomllib
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FOLDERS = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["package-dir"]
MODULES = [
    ".".join((package, *path.relative_to(ROOT / folder).with_suffix("").parts))
    for package, folder in FOLDERS.items()
    for path in sorted((ROOT / folder).rglob("*.py"))
    if ">>>" in path.read_text(encoding="utf-8")
]


def examples(page):
    """The blocks marked `python`. Fragments that cannot run alone are marked `py`."""
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.fixture(autouse=True)
def seeded_in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


@pytest.mark.parametrize("name", MODULES)
def test_docstrings(name):
    module = importlib.import_module(name.removesuffix(".__init__"))
    failed, attempted = doctest.testmod(module, extraglobs={"torch": torch})
    assert attempted > 0
    assert failed == 0


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.name
)
def test_examples(page):
    namespace = {"__name__": page.stem}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), namespace)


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


@pytest.mark.parametrize("name", ["method.md", "tour.md"])
def test_the_code_that_a_guide_names_exists(name):
    source = "\n".join(path.read_text(encoding="utf-8") for path in ROOT.glob("torchamp/**/*.py"))
    for word in re.findall(r"`([\w./]+)`", (ROOT / "docs" / name).read_text(encoding="utf-8")):
        if "/" in word or word.endswith((".py", ".txt", ".toml")):
            places = ROOT, ROOT / "torchamp", ROOT / "torchamp" / "_solver"
            assert any((place / word).exists() for place in places), word
        elif word != "every_method":  # which is the tests'
            assert re.search(rf"\b{word.rpartition('.')[2]}\b", source), word


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_tables_have_a_rule_under_their_heading(page):
    for rule in re.findall(r"\n\n\|.*\n(.*)", page.read_text(encoding="utf-8")):
        assert re.fullmatch(r"[-|: ]+", rule)
