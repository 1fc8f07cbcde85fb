"""Names in a user's class that only look like its hooks, and so would be ignored."""

import difflib
from collections.abc import Collection

from torchsec.core.errors import InputError, SpellingWarning, warn
from torchsec.core.origin import code_objects, is_ours

_LEAST_LIKENESS = 0.8
_SYNONYMS = {"maximise": "minimise", "maximize": "minimise", "sense": "minimise", "subject_to": "constraints"}


def accept_minimize(kind: type) -> None:
    """The nearest class that has either spelling decides."""
    own = next(vars(x) for x in kind.__mro__ if "minimise" in vars(x) or isinstance(vars(x).get("minimize"), int))
    if isinstance(minimize := own.get("minimize"), int):
        if bool(own.get("minimise", minimize)) != bool(minimize):
            raise InputError(f"{kind.__name__}: sets `minimise` and `minimize` to different values")
        kind.minimise = bool(minimize)  # type: ignore[attr-defined]


def warn_of_near_misses(kind: type, hooks: Collection[str]) -> None:
    """A name that the class's own code uses is a helper, whatever it looks like."""
    if is_ours(kind):
        return
    used = {name for code in code_objects(kind) for name in code.co_names}
    known = used | {"minimize", *hooks, *(name for base in kind.__bases__ for name in dir(base))}
    missing = [hook for hook in hooks if hook not in vars(kind)]
    for name in (name for name in vars(kind) if name not in known and not name.startswith("__")):
        for hook in difflib.get_close_matches(_SYNONYMS.get(name, name.lower()), missing, 1, _LEAST_LIKENESS):
            if callable(getattr(kind, name)) == callable(getattr(kind, hook, None)) or name in _SYNONYMS:
                warn(f"{kind.__name__}.{name}: torchsec ignores this name; did you mean {hook!r}?", SpellingWarning)
