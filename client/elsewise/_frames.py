"""Between users' frames and files, and the tables that travel."""

import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from elsewise._calls import Body
from elsewise._files import chunks_of
from elsewise._types import Json

# We wrote the file, so nothing about it is left for the service to guess.
FRAME_OPTIONS = {
    "format": "csv",
    "encoding": "utf-8",
    "delimiter": ",",
    "decimal": ".",
    "header_row": 1,
}


def body_of(data: Any) -> tuple[Body, Json]:
    """A frame, a path or a file's bytes, and the read options that go with it."""
    if isinstance(data, Body):
        return data, {}
    if isinstance(data, str | os.PathLike):
        path = Path(data)
        if path.is_file() and (status := path.stat()).st_size:
            return Body(lambda: chunks_of(path, status), status.st_size), {}
        data = path.read_bytes()  # A pipe can be read only once.
    is_file = isinstance(data, bytes)
    content = data if is_file else _frame(data).write_csv().encode()
    return Body(lambda: iter([content]), len(content)), {} if is_file else FRAME_OPTIONS


def library_of(data: Any) -> str | None:
    """The library that made a frame; None for anything else."""
    name = type(data).__module__.partition(".")[0]
    return name if name in ("pandas", "polars", "pyarrow") else None


def distinct_values(data: Any, column: str) -> list[Any]:
    values: list[Any] = _frame(data)[column].drop_nulls().unique(maintain_order=True).to_list()
    return values


def frame_of(rows: Sequence[Mapping[str, Any]], library: str | None) -> Any:
    import narwhals

    backend: Any = library or next(filter(find_spec, ("pandas", "polars")), None)
    if backend is None:
        raise ImportError("A frame needs pandas or Polars. Install either.")
    columns = {name: [row[name] for row in rows] for name in (rows[0] if rows else ())}
    for name, values in columns.items():
        # Polars refuses a column such as [2012, 2012.25].
        if {int, float} <= set(map(type, values)):
            columns[name] = [None if value is None else float(value) for value in values]
    return narwhals.from_dict(columns, backend=backend).to_native()


def frame_like(rows: Sequence[Mapping[str, Any]], like: Any, panel: Json) -> Any:
    """A frame whose units and times are those of `like`, where it has the request's columns."""
    import narwhals

    model = _frame(like)
    frame = narwhals.from_native(frame_of(rows, library_of(like)), eager_only=True)
    names = {str(name).strip().casefold(): name for name in model.columns}
    for role in ("unit", "time"):
        if role not in frame.columns or not isinstance(panel.get(role), str):
            continue
        if (name := names.get(panel[role].strip().casefold())) is None:
            raise ValueError(f"The frame given as `like` has no column {panel[role]!r}.")
        if name != role and name in frame.columns:
            frame = frame.rename({name: f"{name}_"})
        values = _own_values(model[name], [row[role] for row in rows])
        frame = frame.rename({role: name}).with_columns(values.alias(name))
    return frame.to_native()


def _own_values(column: Any, labels: Sequence[Any]) -> Any:
    """The column's value for each of the result's labels."""
    import narwhals

    distinct = narwhals.maybe_reset_index(column.drop_nulls().unique())
    values = distinct.to_list()
    place_of = {_meaning(value): place for place, value in enumerate(values)}
    place_of |= {str(value): place for place, value in enumerate(values)}
    found = {label: place_of.get(str(label), place_of.get(_meaning(label))) for label in labels}
    if None not in found.values():
        return narwhals.maybe_reset_index(distinct[[found[label] for label in labels]])
    # With `every` or `missing`, the result has periods that no row of the frame has.
    meanings = [_meaning(label) for label in labels]
    if (column.dtype.is_numeric() or column.dtype.is_temporal()) and str not in map(type, meanings):
        return narwhals.new_series("", meanings, backend=column.implementation).cast(column.dtype)
    lost = next(label for label, place in found.items() if place is None)
    raise ValueError(
        f"The column {column.name!r} has no value that is written like {lost!r}. If it holds times "
        "as text, convert them to dates first."
    )


def _meaning(value: Any) -> Any:
    """The number or the moment that a value stands for, or else its text."""
    text = " ".join(str(value).split())
    with suppress(ValueError):
        return int(text)
    with suppress(ValueError):
        return float(text)
    if part := re.fullmatch(r"(\d{4})-?Q([1-4])", text):
        text = f"{part[1]}-{3 * int(part[2]) - 2:02}"
    with suppress(ValueError):
        text_of_day = f"{text}-01" if re.fullmatch(r"\d{4}-\d\d", text) else text
        return datetime.fromisoformat(text_of_day.replace("Z", "+00:00"))
    return text


def _frame(data: Any) -> Any:
    import narwhals

    if any(name is not None for name in getattr(getattr(data, "index", None), "names", ())):
        # A pandas index that has a name holds data, such as the units.
        data = data.reset_index(drop=set(data.index.names) <= set(data.columns))
    frame = narwhals.from_native(data, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        return frame.collect()
    if not isinstance(frame, narwhals.DataFrame):
        raise TypeError(f"Give a pandas or Polars frame or a path, not a {type(data).__name__}.")
    return frame
