"""A config's `geometry`: its nodes, and the link of each channel."""

from typing import Any

from torchsec.channels import Distribution, Geometry
from torchsec.core.errors import InputError, unknown

_KEYS = ("nodes", "links", "wavelength")
_LINK_KEYS = ("from", "to", "exponent", "reference_loss", "k_factor", "distance_phase")


def _checked(key: str, settings: Any, known: tuple[str, ...]) -> dict[str, Any]:
    """The first two keys are required."""
    if not isinstance(settings, dict) or not all(name in settings for name in known[:2]):
        raise InputError(f"{key}: expected a mapping with `{known[0]}` and `{known[1]}`, got {settings!r:.60}")
    for name in settings:
        if name not in known:
            raise InputError(f"{key}: {unknown('key', name, known)}")
    return dict(settings)


def links_of(settings: Any) -> dict[str, Distribution]:
    settings = _checked("geometry", settings, _KEYS)
    if not isinstance(described := settings.pop("links"), dict):
        raise InputError("geometry.links: expected a mapping from the channels' names to their links")
    geometry, links = Geometry(**settings), {}
    for name, link in described.items():
        link = _checked(f"geometry.links.{name}", link, _LINK_KEYS)
        try:
            links[name] = geometry.link(link.pop("from"), link.pop("to"), **link)
        except InputError as error:
            raise InputError(f"geometry.links.{name}: {error}") from None
    return links
