"""Settings for the manual's site. Its sources are the pages that are read in the repository."""

from docutils import nodes
from latex2mathml.converter import convert

from rema_bayes import __version__

project, release, html_title = "rema_bayes", __version__, "rema_bayes"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
include_patterns = ["*.md", "docs/*.md", "docs/*.rst", "notebooks/*.ipynb"]
root_doc = "docs/index"
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode = "off"  # the tests run them, and they are stored with their output
default_role, autodoc_typehints, autodoc_member_order = "code", "none", "bysource"
napoleon_google_docstring, napoleon_use_rtype = False, False
html_theme, html_math_renderer, html_show_copyright = "furo", "mathml", False


def as_mathml(display):
    def visit(translator, node):
        formula = convert(node.astext(), display=display)
        padded = f'<div style="padding: .5em 0">{formula}</div>'
        translator.body.append(padded if display == "block" else formula)
        raise nodes.SkipNode

    return visit, None


def setup(app):
    """Browsers draw MathML themselves, so the site needs no network."""
    app.add_html_math_renderer("mathml", as_mathml("inline"), as_mathml("block"))
