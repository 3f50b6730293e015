"""Sphinx's settings. The README is the front page, and its table of pages gives the contents."""

import re
from typing import Any

from sphinx.application import Sphinx

import fastmc

project = "fastmc"
release = fastmc.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "docs", "docs/**"]
html_theme = "furo"
html_show_copyright = False

myst_heading_anchors = 3
default_role = "code"
autodoc_default_options = {"members": True, "imported-members": True}
autodoc_member_order = "groupwise"
autodoc_inherit_docstrings = False
autodoc_typehints = "none"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"


def add_contents(app: Sphinx, page: str, source: list[str]) -> None:
    """Tables of contents are added here, so that the pages stay plain Markdown."""
    if page == "README":
        pages = re.findall(r"^\| \[.*?\]\((docs/[\w/-]+)\.md\)", source[0], re.MULTILINE)
        source[0] += "\n```{toctree}\n:hidden:\n" + "\n".join(pages) + "\n```\n"
    elif page == "docs/reference":
        pages = re.findall(r"\]\((api/\w+)\.rst\)", source[0])
        source[0] += "\n```{toctree}\n:hidden:\n" + "\n".join(pages) + "\n```\n"


def skip_repeats(app: Sphinx, what: str, name: str, member: Any, skip: bool, options: Any) -> Any:
    """What `fastmc` itself exports is documented there alone, and other packages' names nowhere."""
    if what != "module" or app.env.docname == "docs/api/fastmc":
        return None
    is_foreign = not getattr(member, "__module__", "").startswith("fastmc")
    return is_foreign or (name in fastmc.__all__ and getattr(fastmc, name) is member) or None


def hide_private_constructors(
    app: Sphinx, what: str, name: str, member: Any, options: Any, signature: str | None, *_: Any
) -> Any:
    """Results are made by fastmc alone, and so document no arguments."""
    is_private = what == "class" and "Args:" not in (member.__doc__ or "")
    return ("", None) if is_private and signature else None  # Sphinx cannot replace a missing one


def skip_fields(app: Sphinx, what: str, name: str, member: Any, skip: bool, options: Any) -> Any:
    """A named tuple's docstring describes its fields."""
    return (what == "class" and type(member).__name__ == "_tuplegetter") or None


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_contents)
    app.connect("autodoc-skip-member", skip_repeats)
    app.connect("autodoc-skip-member", skip_fields)
    app.connect("autodoc-process-signature", hide_private_constructors)
