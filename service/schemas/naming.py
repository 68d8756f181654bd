"""Lists of names inside messages."""

from collections.abc import Sequence

from service.panels.labels import listing, quoted


def name_some(names: Sequence[object]) -> str:
    """Up to ten names, with text in quotes, then how many more there are."""
    shown = (quoted(name) if isinstance(name, str) else str(name) for name in names)
    return listing(shown, len(names))
