"""The manual as a site. Its root is the repository's, so the same links work in both."""

import re
from typing import Any

import htsm

project, release = "htsm", htsm.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "notebooks/*.ipynb"]
exclude_patterns = [".*", "out"]
smartquotes = False  # or else flags get dashes
default_role = "literal"

myst_heading_anchors = 4
nb_execution_mode = "off"
nb_merge_streams = True
add_module_names = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True

html_theme = "furo"
html_title = "htsm"
html_show_copyright = False


def _add_contents(_app: Any, name: str, source: list[str]) -> None:
    """The README's tables are the one list of pages."""
    if name == root_doc:
        manual = source[0].partition("## The manual")[2]
        pages = dict.fromkeys(re.findall(r"\]\(((?:docs|notebooks)/[\w-]+|CHANGELOG)\.", manual))
        source[0] += "\n".join(["\n```{toctree}", ":hidden:", *pages, "```"])


def setup(app: Any) -> None:
    app.connect("source-read", _add_contents)
