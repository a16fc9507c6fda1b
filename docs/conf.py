"""Sphinx settings. The doctest builder runs every example."""

import doctest

from docutils import nodes
from docutils.statemachine import StringList
from latex2mathml.converter import convert
from sphinx.util import logging
from sphinx.util.docutils import SphinxDirective

import mdlmiss
from mdlmiss.estimators._catalogue import option_uses

project = "mdlmiss"
author = "The mdlmiss developers"
copyright = "2026, the mdlmiss developers"
release = mdlmiss.__version__

extensions = ["sphinx.ext.autodoc", "sphinx.ext.doctest", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme_options = {"page_width": "1200px", "body_max_width": "none"}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
doctest_default_flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
doctest_global_setup = """
import os, tempfile
originals = os.path.isdir(os.environ.get("MDLMISS_DATA", ""))
_home, _scratch = os.getcwd(), tempfile.TemporaryDirectory()
os.chdir(_scratch.name)
"""
doctest_global_cleanup = "os.chdir(_home); _scratch.cleanup()"
add_module_names = False
html_math_renderer = "mathml"


class MethodOptions(SphinxDirective):
    """The options, as the catalogue of methods declares them."""

    def run(self):
        lines = []
        for option, uses in option_uses().items():
            default = "" if option.default is None else f" Default: ``{option.default!r}``."
            values = f" Values: {option.values}." if option.values else ""
            lines += [f"``{option.name}``", f"   {option.meaning}.{values}{default}", ""]
            lines += [*(f"   - {problem}: ``{'``, ``'.join(names)}``" for problem, names in uses.items()), ""]
        section = nodes.container()
        self.state.nested_parse(StringList(lines), 0, section)
        return [section]


def as_mathml(translator, node):
    """Write an equation as MathML, which browsers draw with no script and no network."""
    latex = node.astext()
    if "&" in latex:
        latex = rf"\begin{{align*}}{latex}\end{{align*}}"
    markup = convert(latex, display="block" if isinstance(node, nodes.math_block) else "inline")
    if "\\" in markup:
        logging.getLogger(__name__).warning("a command in this equation has no MathML", location=node)
    translator.body.append(markup)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (as_mathml, None), (as_mathml, None))
    app.add_directive("method-options", MethodOptions)
