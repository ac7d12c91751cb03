"""Sphinx settings. Build with ``nox -s docs``."""

from importlib.metadata import version as installed_version

project = "ttgp"
release = installed_version("ttgp")

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "example-backend"]
default_role = "py:obj"

myst_enable_extensions = ["amsmath", "dollarmath"]
myst_heading_anchors = 3

autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give types and shapes
napoleon_google_docstring = False
napoleon_use_ivar = True

html_theme = "furo"
html_title = f"ttgp {release}"
html_show_copyright = False
