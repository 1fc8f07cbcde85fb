"""Numbers as people write them: `10`, `1e-3`, `10 dB`, `30 dBm`."""

import re
from typing import Any

_QUANTITY = re.compile(r"([-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf|nan))\s*(db|dbw|dbm)?", re.IGNORECASE)
_UNITS = {"db": "dB", "dbw": "dBW", "dbm": "dBm"}


class Level(float):
    """A linear power that remembers the unit in which it was written."""

    unit = ""


def _matched(text: str) -> re.Match[str] | None:
    return _QUANTITY.fullmatch(text.strip().replace("−", "-"))


def _unit_in(match: re.Match[str]) -> str:
    return _UNITS[match[2].lower()] if match[2] else ""


def unit_of(value: Any) -> str:
    """`dB`, `dBW` or `dBm` for a power that was written so, and otherwise nothing."""
    if isinstance(value, Level):
        return value.unit
    return _unit_in(match) if isinstance(value, str) and (match := _matched(value)) else ""


def decibel_offset(unit: str) -> int:
    """What a linear power of 1 is in this unit."""
    return 30 if unit == "dBm" else 0


def parse_quantity(text: str) -> tuple[float, bool] | None:
    """The linear value and whether it was written in decibels, or None if the text is no number. 30 dBm is 1."""
    match = _matched(text)
    if match is None:
        return None
    number, unit = float(match[1]), _unit_in(match)
    if not unit:
        return number, False
    try:
        return 10 ** ((number - decibel_offset(unit)) / 10), True
    except OverflowError:
        return float("inf"), True


def parse_complex(text: str) -> complex | None:
    """A real or complex number written like `1+2i`, `(1+2j)` or `1 + 2i`, or None if the text is none."""
    text = re.sub(r"\s*([-+()])\s*", r"\1", text.strip().replace("−", "-")).replace("+-", "-").lower()
    text = re.sub(r"[ *]?i(?=\)?$)", "j", re.sub(r"(?<=[\d.])d(?=[-+]?\d)", "e", text))
    try:
        # A spreadsheet writes a negative number in brackets.
        return None if "_" in text or ("(" in text and "j" not in text) else complex(text)
    except ValueError:
        return None


def numbers_in_text(value: Any) -> Any:
    """A value from YAML, which takes a number like 1e-3 for text, with such numbers read."""
    if isinstance(value, list):
        return [numbers_in_text(item) for item in value]
    quantity = parse_quantity(value) if isinstance(value, str) else None
    return quantity[0] if quantity and not quantity[1] else value
