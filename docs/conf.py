"""Sphinx's settings for the manual as a site; see scripts/docs."""

from pygments.lexers import TextLexer
from sphinx.highlighting import lexers

import sparsenet

project = "sparsenet"
release = sparsenet.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = f"sparsenet {release}"
html_show_copyright = False
default_role = "py:obj"
smartquotes = False  # it would turn the -- of an option into a dash
lexers.update(csv=TextLexer(), prism=TextLexer())
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_attr_annotations = False
napoleon_use_rtype = False
napoleon_use_param = False  # which would repeat a line that several parameters share
autodoc_default_options = {
    "members": True,
    "exclude-members": "arrays, records, stored",  # what a result tells the writers of files
    "show-inheritance": True,
}
