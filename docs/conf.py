"""Sphinx's settings for `make docs`. The pages are Markdown, so they read well alone."""

import argparse
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util.docutils import SphinxDirective

import torchamp
from torchamp.cli import _parser

project, release = "torchamp", torchamp.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
html_theme, html_title = "furo", f"torchamp {release}"
html_show_copyright = html_copy_source = False
html_math_renderer = "mathml"

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3

default_role = "code"  # docstrings mark code with single backticks
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True

FORMULA_STYLE = "overflow: auto hidden; padding: 0.5em 0"


def write_mathml(translator, node):
    """Formulas become MathML when the site is built, so it needs no script and no network."""
    latex = node.astext().replace("{aligned}", "{align*}")
    if isinstance(node, nodes.math):
        translator.body.append(convert(latex))
    else:
        translator.body.append(
            f'<div style="{FORMULA_STYLE}">{convert(latex, display="block")}</div>'
        )
    raise nodes.SkipNode


class CommandHelp(SphinxDirective):
    """The `--help` of a subcommand of `torchamp`."""

    required_arguments, final_argument_whitespace = 1, True

    def run(self):
        parser = _parser()
        for word in self.arguments[0].split():
            (commands,) = (a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
            parser = commands.choices[word]
        return [nodes.literal_block(text=parser.format_help(), language="text")]


def home_page(app, name, source):
    """The README is the site's first page. Its links start one folder higher."""
    if name == "index":
        readme = (Path(app.srcdir).parent / "README.md").read_text(encoding="utf-8")
        contents = source[0][source[0].index("```{toctree}") :]
        source[0] = readme.replace("](docs/", "](").replace("](LICENSE", "](../LICENSE") + contents
    source[0] = source[0].replace("../README.md", "index.md")


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.add_directive("command-help", CommandHelp)
    app.connect("source-read", home_page)
