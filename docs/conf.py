"""Build the manual with ``sphinx-build -W docs docs/_build``."""

project = "pymc-srn"
author = copyright = "The pymc-srn developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.mathjax", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
exclude_patterns = ["_build"]
html_theme = "furo"
html_title = "pymc-srn"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
default_role = "literal"
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False
