"""Numbers as people write them: `10`, `1e-3`, `10 dB`, `30 dBm`."""

import re

_QUANTITY = re.compile(r"([-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf|nan))\s*(db|dbw|dbm)?", re.IGNORECASE)


def parse_quantity(text: str) -> tuple[float, bool] | None:
    """The linear value and whether it was written in decibels, or None if the text is no number. 30 dBm is 1."""
    match = _QUANTITY.fullmatch(text.strip().replace("−", "-"))
    if match is None:
        return None
    number, unit = float(match[1]), (match[2] or "").lower()
    if not unit:
        return number, False
    try:
        return 10 ** ((number - 30 * (unit == "dbm")) / 10), True
    except OverflowError:
        return float("inf"), True
