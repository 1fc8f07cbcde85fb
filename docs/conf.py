"""The manual's build. Formulas become MathML, so the pages need no network."""

import re

from docutils import nodes
from latex2mathml.converter import convert

import torchsec

project, release = "torchsec", torchsec.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_math_renderer, html_show_copyright = "furo", "mathml", False
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role, autodoc_typehints, autodoc_member_order = "literal", "none", "bysource"
autodoc_default_options = {"members": True}
autodoc_inherit_docstrings, napoleon_use_ivar, add_module_names = False, True, False
toc_object_entries_show_parents = "hide"

# The methods that are for users. The others connect a problem or a model to its solvers.
_PUBLIC_METHODS = """average_rate equilibrium_residual figures flatten gap link lower_bound message of outages project
rates replace sample save scenario status_counts to training_phases upper_bound value violation worst_leakage"""


def _formula(display):
    def visit(writer, node):
        markup = convert(node.astext(), display=display)
        writer.body.append(
            markup if display == "inline" else f'<p style="overflow-x: auto; padding: 4px 0">{markup}</p>'
        )
        raise nodes.SkipNode

    return visit, None


def _mark_equations(app, what, name, thing, options, lines):
    """In a docstring, an indented block after an empty line is an equation."""
    marked = []
    for paragraph in "\n".join(lines).split("\n\n"):
        is_equation, is_example = paragraph.startswith("    "), paragraph.startswith("Example")
        # In prose, a bar is an absolute value, and a plural may follow a name in backticks.
        prose = paragraph if is_example else re.sub(r"(?<=\w)`s\b", r"`\\ s", paragraph.replace("|", r"\|"))
        marked.append(f".. code-block:: text\n\n{paragraph}" if is_equation else prose)
    lines[:] = "\n\n".join(marked).split("\n")


def _skip_internal(app, what, name, thing, skip, options):
    is_hidden = name not in _PUBLIC_METHODS.split() or (
        name == "link" and "Geometry" not in getattr(thing, "__qualname__", "")
    )
    return True if what == "class" and is_hidden else None


def setup(app):
    app.add_html_math_renderer("mathml", _formula("inline"), _formula("block"))
    app.connect("autodoc-process-docstring", _mark_equations, priority=100)
    app.connect("autodoc-skip-member", _skip_internal)
