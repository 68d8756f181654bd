"""The files of Stata, SPSS and SAS."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import pyreadstat

from service.schemas.uploads import ReadOptions
from service.settings import Settings
from service.tables.formats.assembly import Sheet
from service.tables.formats.limits import check_shape
from service.tables.formats.package_dates import sas_periods, spss_periods, stata_periods
from service.tables.labels import canonical_labels, tidy_text
from service.tables.numbers import MISSING, parse_flags, parse_numbers
from service.wording import name_some

_NO_ANSWER = re.compile(
    "(?i)missing|refus|don.?t know|unknown|suppressed|no (answer|data|response)"
    "|not (applicable|available|reported|asked)|inapplicable"
)
_LABELS_USED = "Used the value labels of {}. As an outcome or a covariate, its numbers count."
_LABELS_SHARED = "Used the numbers of {}, and not the value labels, since two share a label."


def _read(
    parse: Callable[..., Any],
    title: str,
    as_periods: Callable[[pl.Series, str], pl.Series],
    path: Path,
    options: ReadOptions,
    settings: Settings,
) -> Sheet:
    parse = partial(parse, str(path), output_format="dict", disable_datetime_conversion=True)
    if options.encoding is not None and parse.func is not pyreadstat.read_por:
        parse = partial(parse, encoding=options.encoding)
    _, about = parse(metadataonly=True)
    check_shape(about.number_rows or 0, len(about.column_names), settings)
    # Some formats do not say how many rows they have.
    cells, about = parse(row_limit=0 if about.number_rows else settings.max_rows + 1)
    types = {"string": pl.String, "float": pl.Float32}
    columns, label_values = [], {}
    remarks: dict[str, list[str]] = {}
    for place, (name, values) in enumerate(cells.items()):
        kind = types.get(about.readstat_variable_types[name], pl.Float64)
        series = pl.Series(values, dtype=kind, strict=False)
        labels = _labels_in_use(series, about.variable_value_labels.get(name))
        if labels and _are_shared(labels):
            remarks.setdefault(_LABELS_SHARED, []).append(name)
            series = _with_labels(series, {v: "" for v, text in labels.items() if _is_gap(text)})
        elif labels:
            remarks.setdefault(_LABELS_USED, []).append(name)
            series, label_values[place] = _with_labels(series, labels), _numbers_behind(labels)
        elif kind != pl.String:
            series = as_periods(series, about.original_variable_types[name] or "")
        columns.append(series)
    notes = [remark.format(name_some(names)) for remark, names in remarks.items()]
    return Sheet(list(cells), columns, [f"Read as {title}.", *notes], label_values=label_values)


def _labels_in_use(series: pl.Series, labels: dict[Any, str] | None) -> dict[str, str]:
    """Each labelled value that occurs, as text. A 0/1 flag means the same whatever it is called."""
    if not labels or series.dtype == pl.String:
        return {}
    values = set(canonical_labels(series.drop_nulls().unique().cast(pl.String)))
    texts = {str(value).removesuffix(".0"): tidy_text(text) for value, text in labels.items()}
    return {} if values <= {"0", "1"} else {v: text for v, text in texts.items() if v in values}


def _with_labels(series: pl.Series, labels: dict[str, str]) -> pl.Series:
    return canonical_labels(series.cast(pl.String)).replace(labels)


def _is_gap(label: str) -> bool:
    """Whether a label means a missing value. `None` usually names a scale's lowest step."""
    return label.lower() in MISSING - {"none", "nil"} or bool(_NO_ANSWER.match(label))


def _are_shared(labels: dict[str, str]) -> bool:
    names = [label for label in labels.values() if not _is_gap(label)]
    return len(set(names)) < len(names)


def _numbers_behind(labels: dict[str, str]) -> dict[str, str]:
    """Empty where the labels are themselves the data: yes and no, or numbers that were encoded."""
    names = [label for label in labels.values() if not _is_gap(label)]
    numbers = np.isfinite(parse_numbers(pl.Series(names, dtype=pl.String), "."))
    if names and (2 * numbers.sum() > len(names) or np.isfinite(parse_flags(names)).all()):
        return {}
    return {label: "" if _is_gap(label) else value for value, label in labels.items()}


read_stata = partial(_read, pyreadstat.read_dta, "a Stata file", stata_periods)
read_spss = partial(_read, pyreadstat.read_sav, "an SPSS file", spss_periods)
read_spss_portable = partial(_read, pyreadstat.read_por, "a portable SPSS file", spss_periods)
read_sas = partial(_read, pyreadstat.read_sas7bdat, "a SAS file", sas_periods)
read_sas_transport = partial(_read, pyreadstat.read_xport, "a SAS transport file", sas_periods)
