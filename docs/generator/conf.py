"""Sphinx's settings. Neither the build nor the site fetches anything from another host."""

import re

from dclust import __version__

project = "dclust"
release = __version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc"]

myst_enable_extensions = ["deflist"]
myst_heading_anchors = 4
smartquotes = False  # it would turn the two hyphens of a flag into a dash

default_role = "code"  # the docstrings put code in single backticks
autodoc_typehints = "none"  # the docstrings give the types in words
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"dclust {release}"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False
html_use_index = False
html_domain_indices = False


def escape_underscores(app, what, name, value, options, lines):
    """Keep a type such as "shape (n_features_in_,)" from being read as a link, which `name_` is in reST."""
    for number, line in enumerate(lines):
        term, colon, kind = line.partition(" : ")
        if colon and term.lstrip().startswith(("**", ":obj:")):
            lines[number] = term + colon + re.sub(r"(`+.*?`+)|_\b", lambda found: found[1] or r"\_", kind)


def escape_initials(app, what, name, value, options, lines):
    """Keep a reference that starts with an initial, as "L. Hubert" does, from being read as a list."""
    lines[:] = [re.sub(r"^(\s*\.\. \[[^]]+\] )(?=[A-Z]\.)", r"\1\\", line) for line in lines]


def setup(app):
    for escape in (escape_underscores, escape_initials):
        app.connect("autodoc-process-docstring", escape, priority=600)  # after numpydoc
