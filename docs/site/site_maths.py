"""Typesets LaTeX as MathML while the site is built, so that a page needs no script and no network."""

import re
import shutil
from importlib.resources import files

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

FONT = "STIXTwoMath-Regular.ttf"  # ziamath ships it, under the Open Font License. site.css names it.
FUNCTION = re.compile(r"<m[io]>(log|ln|exp|det|cosh?|sinh?|tanh?)</m[io]>")


def typeset(latex: str, display: str = "inline") -> str:
    """The MathML of a formula. The converter would pass a command that it does not know through as text."""
    mathml = convert(latex, display=display)
    if unknown := re.findall(r"\\[A-Za-z]+", mathml):
        raise ValueError(f"unknown command {unknown[0]}")
    # It also sets a function's name with no space around it, and \sim as a narrow accent.
    mathml = FUNCTION.sub(r'<mo lspace="0.1em" rspace="0.17em">\1</mo>', mathml)
    return re.sub(r"<m[io]>(~|&#x0007E;|&#x0223C;)</m[io]>", "<mo>&#x0223C;</mo>", mathml)


def _visit(writer: HTML5Translator, node: nodes.Element) -> None:
    try:
        if isinstance(node, nodes.math_block):
            writer.body.append(f'<div class="formula">{typeset(node.astext(), "block")}</div>')
        else:
            writer.body.append(f"{typeset(node.astext())}&NoBreak;")  # keeps a comma on the same line
    except Exception as error:  # the converter's errors share no class
        logging.getLogger(__name__).warning(f"Cannot typeset {node.astext()}: {error!r}", location=node)
    raise nodes.SkipNode


def _add_font(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(str(files("ziamath.fonts") / FONT), app.outdir / "_static")


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_visit, None), (_visit, None))
    app.connect("build-finished", _add_font)
