"""What a table's columns hold, before they have roles."""

from service.panels.table import Table
from service.schemas.datasets import ColumnProfile


def profile_table(table: Table) -> list[ColumnProfile]:
    return [ColumnProfile(name=name, kind="text", missing=0, distinct=0) for name in table.columns]
