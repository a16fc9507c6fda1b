"""Sphinx settings. The doctest builder runs every example."""

import doctest

import mdlmiss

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
add_module_names = False
