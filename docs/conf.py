"""The manual as a site: `sphinx-build -W docs site`.

The pages stay plain Markdown. What only the site has is added here: the order of the pages, the API
reference, each command's help, MathML and the tutorials' notebooks.
"""

import re
from pathlib import Path

import jupytext
from docutils import nodes
from latex2mathml.converter import convert

from simulator import __version__
from simulator.cli.main import build_parser

project, release, copyright = "dpopf", __version__, "The dpopf authors"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_math_renderer, highlight_language = "furo", "mathml", "text"
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
myst_dmath_allow_space = myst_dmath_allow_digits = False  # so that prices stay prices
default_role, autodoc_typehints, napoleon_use_ivar = "literal", "none", True

CONTENTS = {
    "Tutorials": "tutorials/own-feeder tutorials/adversary-script tutorials/ten-years",
    "Topics": "protection accounting feeders three-phase meter-files prices batteries stand-in "
    "battery-proofs street mechanisms masked python attacks audits report sweeps paper performance",
    "Reference": "glossary scenarios commands outputs api run-file upgrading layout",
}
KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}


def contents():
    for caption, pages in CONTENTS.items():
        names = "\n".join(pages.split())
        yield f"```{{toctree}}\n:hidden:\n:caption: {caption}\n{names}\n```"


def commands():
    (parsers,) = (a.choices for a in build_parser()._actions if isinstance(a.choices, dict))
    for name, parser in parsers.items():
        yield f"## dpopf {name}\n\n```text\n{parser.format_help()}```"


def api():
    for package in ("simulator", "simulator.adversary", "simulator.report"):
        yield (
            f"## {package}\n\n```{{eval-rst}}\n.. automodule:: {package}\n   :members:\n"
            "   :inherited-members: int, Exception, ValueError, BaseException, Enum\n```"
        )


def add_to_page(app, name, source):
    if more := {"index": contents, "commands": commands, "api": api}.get(name):
        source[0] = "\n\n".join([source[0], *more()])
    if name.startswith("tutorials/"):
        # A notebook draws its own plots and prints its own output.
        bare = re.sub(r"^!\[.*\n|```text\n(?s:.*?)```\n", "", source[0], flags=re.MULTILINE)
        notebook = jupytext.reads(bare, "md")
        notebook.metadata["kernelspec"] = KERNEL
        path = Path(app.outdir, f"{name}.ipynb")
        path.parent.mkdir(parents=True, exist_ok=True)
        jupytext.write(notebook, path)
        link = f'<p><a href="{path.name}" download>Download as a notebook</a></p>'
        source[0] = source[0].replace("\n", f"\n\n{link}\n", 1)


def mathml(display):
    """Browsers draw MathML themselves, so the site needs no script from elsewhere."""

    def visit(writer, node):
        writer.body.append(convert(node.astext(), display=display))
        raise nodes.SkipNode

    return visit, None


def setup(app):
    app.connect("source-read", add_to_page)
    app.add_html_math_renderer("mathml", mathml("inline"), mathml("block"))
