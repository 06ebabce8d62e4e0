"""Typesets formulas as MathML while the site is built, so that reading needs no script."""

from docutils import nodes
from math_core import LatexError, LatexToMathML
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

CONVERTER = LatexToMathML(fancy_error=False)


def visit_formula(translator: HTML5Translator, node: nodes.math | nodes.math_block) -> None:
    is_displayed = isinstance(node, nodes.math_block)
    try:
        mathml = CONVERTER.convert_with_local_state(node.astext(), displaystyle=is_displayed)
    except LatexError as error:
        logging.getLogger(__name__).warning("%s in %s", error, node.astext(), location=node)
    else:
        translator.body.append(f'<div class="math">{mathml}</div>' if is_displayed else mathml)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (visit_formula, None), (visit_formula, None))
