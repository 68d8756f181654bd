"""Small panels, and shortcuts from bytes to a table, records or a grid."""

import io
import tempfile
from pathlib import Path

import pytest
import xlsxwriter

from service.methods.weighting import ScOptions
from service.panels.grid.building import build_panel
from service.panels.shaping.roles import assign_roles
from service.schemas.panel import PanelSpec
from service.schemas.problems import ProblemError
from service.schemas.study import Study
from service.schemas.uploads import ReadOptions
from service.settings import Settings
from service.tables.reading import read_table, table_from_rows
from service.tables.table import Table

ROLES = {"unit": "unit", "time": "time", "outcome": "y"}


def table_of(data, limits=None, **options):
    """`data` is text, bytes or a list of rows. The table has been stored and loaded again."""
    settings = Settings(**limits or {})
    if isinstance(data, list):
        return Table.from_bytes(table_from_rows(data, settings).to_bytes())
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "upload"
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        return Table.from_bytes(read_table(path, ReadOptions(**options), settings).to_bytes())


def spec_of(**panel):
    return PanelSpec(**panel if panel.get("layout") == "wide" else ROLES | panel)


def records_of(data, limits=None, **panel):
    table = data if isinstance(data, Table) else table_of(data)
    return assign_roles(table, spec_of(**panel), Settings(**limits or {}))


def panel_of(data, gaps="none", limits=None, **panel):
    records = records_of(data, limits, **panel)
    return build_panel(records, spec_of(**panel), gaps=gaps)


def admitted(data, **panel):
    """As `panel_of`, but with the checks of the design that a method makes."""
    return ScOptions().prepare(records_of(data, **panel), Study(panel=spec_of(**panel)), None)


def refusal(function, *arguments, **keywords):
    with pytest.raises(ProblemError) as caught:
        function(*arguments, **keywords)
    return caught.value


def long_rows(series, times=None):
    """{"a": [1, 2]} as rows of unit, time (from 1) and y."""
    return [
        {"unit": unit, "time": time, "y": value}
        for unit, values in series.items()
        for time, value in zip(times or range(1, len(values) + 1), values, strict=True)
    ]


def workbook(sheets, **options):
    """{title: rows} as xlsx."""
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"default_date_format": "dd/mm/yy", **options}) as book:
        for title, rows in sheets.items():
            sheet = book.add_worksheet(title)
            for number, row in enumerate(rows):
                sheet.write_row(number, 0, row)
    return buffer.getvalue()


def written(frame, method, **options):
    buffer = io.BytesIO()
    getattr(frame, method)(buffer, **options)
    return buffer.getvalue()


def warnings_of(result):
    return {warning.code: warning.message for warning in result.warnings}
