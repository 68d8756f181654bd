"""A chart that the service draws."""

import os
from base64 import b64encode
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from html import escape
from pathlib import Path

from elsewise._files import overwrite


@dataclass(frozen=True)
class Chart:
    name: str
    _draw: Callable[[str], bytes] = field(repr=False, compare=False)

    @cached_property
    def svg(self) -> bytes:
        return self._draw("svg")

    def save(self, path: str | os.PathLike[str]) -> Path:
        """The name must end in `.svg` or `.png`."""
        form = Path(path).suffix.lower()[1:]
        if form not in ("svg", "png"):
            raise ValueError(f"A chart is saved as .svg or .png, and {path} is neither.")
        return overwrite(path, self.svg if form == "svg" else self._draw(form))

    def _repr_html_(self) -> str:
        # As an image, its styles cannot reach the notebook or another chart.
        source = f"data:image/svg+xml;base64,{b64encode(self.svg).decode()}"
        return f'<img alt="{escape(self.name)}" src="{source}">'

    def _repr_svg_(self) -> str:
        return self.svg.decode()
