"""Shaping a panel: how summing receipts grows, and how often its warnings are right and wrong."""

import csv
import time
import tracemalloc
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.harness import argument_parser, print_table, verdict
from service.panels.grid.assignment import Assignment
from service.panels.grid.building import build_panel
from service.panels.grid.panel import Panel
from service.panels.records import Records
from service.panels.shaping.roles import assign_roles
from service.panels.warnings.aggregates import aggregate_donors
from service.panels.warnings.incomplete import incomplete_periods
from service.schemas.base import Floats
from service.schemas.panel import PanelSpec
from service.schemas.uploads import ReadOptions
from service.settings import Settings
from service.tables.columns import as_numbers
from service.tables.joining import join_tables
from service.tables.reading import read_table
from service.tables.table import NumberColumn, Table, TextColumn

ROLES = {"unit": "unit", "time": "time", "outcome": "y"}
JOBS_A_PANEL = 20
MOST_FALSE_ALARMS = 0.05


def receipts(rows: int) -> Table:
    """In random order, over 200 shops and 364 days."""
    rng = np.random.default_rng(0)
    days = pl.Series(np.arange("2024-01-01", "2024-12-30", dtype="M8[D]")).cast(pl.String)
    cells = {
        "unit": TextColumn(pl.Series([f"s{n}" for n in range(200)]), rng.integers(200, size=rows)),
        "time": TextColumn(days, rng.integers(len(days), size=rows)),
    }
    return Table(rows, {**cells, "y": NumberColumn(rng.gamma(2, 20, rows))}, [])


def summing() -> None:
    lines = []
    for title, shaping in (("days", {}), ("weeks", {"every": "week"})):
        spec = PanelSpec.model_validate(ROLES | {"aggregate": "sum", "missing": "zero"} | shaping)
        for rows in (1_000_000, 3_000_000, 10_000_000):
            table = receipts(rows)
            tracemalloc.start()
            start = time.process_time()
            assign_roles(table, spec, Settings())
            seconds, peak = time.process_time() - start, tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            each = f"{1e9 * seconds / rows:.0f}", f"{peak / rows:.0f}"
            lines.append((title, f"{rows:,}", f"{seconds:.2f}", *each))
    header = ("Summed to", "Receipts", "CPU seconds", "ns a receipt", "Peak bytes a receipt")
    print_table("Summing receipts", header, lines)


def jobs(table: Table, post_periods: int) -> Iterator[tuple[Records, PanelSpec]]:
    """Each treats a random unit, and ends in another period, as a schedule's runs would."""
    rng = np.random.default_rng(0)
    whole = assign_roles(table, PanelSpec.model_validate(ROLES), Settings())
    count = len(whole.periods)
    for end in np.linspace(max(count // 2, 7), count - 1, JOBS_A_PANEL).round().astype(int):
        start = whole.periods[end + 1 - min(post_periods, end // 2)]
        treated = {str(rng.choice(whole.units)): start}
        spec = PanelSpec.model_validate(ROLES | {"treated": treated, "end": whole.periods[end]})
        yield assign_roles(table, spec, Settings()), spec


def cut_short(panel: Panel, rows: slice | int, share: float) -> Panel:
    outcome = panel.outcome.copy()
    outcome[rows, -1] *= share
    return replace(panel, outcome=outcome)


def with_donor(panel: Panel, series: Floats) -> Panel:
    """The donor's name says nothing, and its values are off by a thousandth of their spread."""
    noise = np.random.default_rng(0).normal(0, 1e-3 * series.std(), len(series))
    return replace(
        panel,
        units=(*panel.units, "planted"),
        outcome=np.vstack([panel.outcome, series + noise]),
        assignment=Assignment(np.pad(panel.assignment.states, [(0, 1), (0, 0)])),
    )


def alarms(records: Records, spec: PanelSpec) -> dict[str, bool]:
    panel = build_panel(records, spec, gaps="all")
    treated, outcome = int(np.argmax(panel.assignment.is_treated)), panel.outcome

    def finds_short(rows: slice | int, share: float) -> bool:
        return bool(incomplete_periods(cut_short(panel, rows, share), records, spec))

    def finds_donor(series: Floats) -> bool:
        notices = aggregate_donors(with_donor(panel, series), spec)
        return any('"planted"' in notice.message for notice in notices)

    codes = {notice.code for notice in (*panel.warnings, *aggregate_donors(panel, spec))}
    return {
        "`incomplete_period`, nothing planted": "incomplete_period" in codes,
        "`aggregate_donor`, nothing planted": "aggregate_donor" in codes,
        "the last period at 40% for all units": finds_short(slice(None), 0.4),
        "the last period at 40% for the treated unit": finds_short(treated, 0.4),
        "the last period at 0 for the treated unit": finds_short(treated, 0),
        "a sum of all units": finds_donor(outcome.sum(axis=0)),
        "a mean of all units": finds_donor(outcome.mean(axis=0)),
        "a sum of five units": finds_donor(outcome[:5].sum(axis=0)),
        "a mean of five units": finds_donor(outcome[:5].mean(axis=0)),
    }


def export_alarms(table: Table, spec: PanelSpec) -> dict[str, bool]:
    """The warnings about exports, for a job that sums its rows and takes absent ones for zero."""
    spec = spec.model_copy(update={"aggregate": "sum", "missing": "zero"})
    found = {notice.code for notice in assign_roles(table, spec, Settings()).warnings}
    codes = ("running_total", "stopped_unit", "repeated_rows", "rows_skipped")
    return {f"`{code}`, nothing planted": code in found for code in codes}


def warnings(corpus: Path) -> None:
    counts: dict[str, Counter[str]] = {"design": Counter(), "check": Counter()}
    totals: Counter[str] = Counter()
    for entry in csv.DictReader((corpus / "index.csv").read_text().splitlines()):
        table = read_table(corpus / f"{entry['name']}.csv", ReadOptions(), Settings())
        # An export has no row for a zero.
        events = join_tables([table], np.flatnonzero(as_numbers(table.cells["y"]) == 0))
        for records, spec in jobs(table, int(entry["post_periods"])):
            hits = alarms(records, spec) | export_alarms(events, spec)
            counts[entry["use"]].update({case: int(hit) for case, hit in hits.items()})
            totals[entry["use"]] += 1
    lines = []
    for case in counts["design"]:
        share = sum(each[case] for each in counts.values()) / totals.total()
        shares = [f"{counts[use][case] / totals[use]:.1%}" for use in counts]
        aim = verdict(share < MOST_FALSE_ALARMS) if case.endswith("nothing planted") else ""
        lines.append((case, *shares, f"{share:.1%}", aim))
    header = ("Jobs warned", *(f"{use} ({totals[use]})" for use in counts), "All", "Under 5%")
    print_table("Warnings on real panels, clean and with a fault planted", header, lines)


if __name__ == "__main__":
    arguments = argument_parser(__doc__).parse_args()
    summing()
    if arguments.data:
        warnings(arguments.data / "corpus")
