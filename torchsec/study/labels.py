"""Labels that may hold TeX mathematics between dollar signs. All other text stays text, in every output."""

import base64
import io
import re
from functools import lru_cache

from markupsafe import Markup

# Pandoc's rule, under which "from $5 to $6" is no formula.
_FORMULA = re.compile(r"(?<!\\)(\$(?=\S)[^$]+(?<=[^\s\\])\$(?!\d))")
_LATEX = {mark: f"\\{mark}" for mark in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "±": r"$\pm$",
}


@lru_cache(maxsize=256)
def _is_formula(text: str) -> bool:
    """What matplotlib can set is mathematics alone, so it is safe in a LaTeX file too."""
    from matplotlib.mathtext import MathTextParser

    # LaTeX would act on these, also within a \text that matplotlib takes as it stands.
    if re.search(r"(?<!\\)[%#&]|\^\^|\\text\s*\{[^}]*\\", text):
        return False
    try:
        MathTextParser("path").parse(text)
    except (ValueError, RecursionError):
        return False
    return True


def _parts(label: str) -> list[tuple[str, bool]]:
    """Each part, and whether it is a formula."""
    return [(x, bool(index % 2) and _is_formula(x)) for index, x in enumerate(_FORMULA.split(label)) if x]


def as_latex(label: str) -> str:
    parts = _parts(" ".join(label.split()))
    return "".join(x if is_formula else "".join(_LATEX.get(mark, mark) for mark in x) for x, is_formula in parts)


def as_mathtext(label: str) -> str:
    return "".join(x if is_formula else x.replace("$", r"\$") for x, is_formula in _parts(label))


def as_html(label: str) -> Markup:
    """A formula becomes a picture, so the page needs no script."""
    return Markup().join(_picture(x) if is_formula else x for x, is_formula in _parts(label))


def _picture(formula: str) -> Markup:
    from matplotlib.font_manager import FontProperties
    from matplotlib.mathtext import math_to_image

    stream = io.BytesIO()
    depth = math_to_image(formula, stream, FontProperties(size=11), format="svg")
    tag = Markup('<img alt="{}" style="vertical-align: -{}pt" src="data:image/svg+xml;base64,{}">')
    return tag.format(formula, round(depth, 1), base64.b64encode(stream.getvalue()).decode())
