"""The report of a schedule: its latest finding, and the estimate over its runs."""

from collections.abc import Iterator, Sequence
from typing import Any
from zoneinfo import ZoneInfo

from service.methods.schedules import Schedule, ScheduleRun
from service.reports import numbers
from service.reports.charts.runs import runs_chart
from service.reports.job_report import job_page
from service.reports.page import Page
from service.reports.parts import ESTIMATE_COLUMNS, MAX_TABLE_ROWS, Section, Table, estimate_cells
from service.reports.plan.wording import makes_plan
from service.reports.presenter import Presenter
from service.schemas.base import Notice
from service.schemas.results.common import verdict_of
from service.schemas.warnings import usual_severity

REPEATED_LOOKS = Notice(
    code="repeated_looks",
    message="Each run's interval and p-value are for one look. Look again and again, and sooner or "
    "later one is likely to exclude zero by chance alone. Set inference.horizon to the planned "
    "number of treated periods for intervals that hold at every look.",
)


def schedule_page(
    schedule: Schedule, runs: Sequence[ScheduleRun], latest: ScheduleRun, presenter: Presenter[Any]
) -> Page:
    """The page of a schedule's `runs`, newest first, which presents the `latest` success."""
    zone = ZoneInfo(schedule.timezone)
    times = [f"{schedule.cron} in {schedule.timezone}"] if schedule.cron else []
    states = {"on new data": schedule.on_new_data, "paused": schedule.paused}
    timing = ", ".join(times + [state for state, holds in states.items() if holds])
    chart, page = runs_chart(schedule, runs, latest), job_page(latest, presenter)
    return page._replace(
        title=latest.request.labels.get("name") or f"Schedule {schedule.name}",
        byline=f"As of the run of {_when(latest, zone)} {schedule.timezone}",
        warnings=[*_history_warnings(runs, latest), *page.warnings],
        sections=[Section("Run by run", [chart], [_table(runs, zone, presenter.headline)])],
        facts={"Schedule": timing} | page.facts,
    )


def _history_warnings(runs: Sequence[ScheduleRun], latest: ScheduleRun) -> Iterator[Notice]:
    if latest.request.inference.horizon is None and not makes_plan(latest):
        yield REPEATED_LOOKS
    if any(run.finished for run in runs[: runs.index(latest)]):
        message = "A later run ended without a result, so this finding may be out of date."
        yield Notice(code="later_run_failed", message=message)
    asked = [
        (run.request.panel, run.request.estimator, run.request.inference.horizon)
        for run in runs
        if run.summary
    ]
    if any(each != asked[0] for each in asked):
        message = "The panel, method or horizon changed between runs, so they may not compare."
        yield Notice(code="request_changed", message=message)


def _when(run: ScheduleRun, zone: ZoneInfo) -> str:
    return f"{run.created_at.astimezone(zone):%Y-%m-%d %H:%M}"


def _table(runs: Sequence[ScheduleRun], zone: ZoneInfo, headline: str) -> Table:
    rows = []
    for run in runs[:MAX_TABLE_ROWS]:
        if run.summary and makes_plan(run):
            lift, change = run.summary.estimate, numbers.percent(run.change, signed=True)
            cells = [numbers.percent(lift), numbers.ABSENT, numbers.ABSENT, change]
        elif run.summary:
            cells = [*estimate_cells(run.summary), numbers.number(run.change, signed=True)]
        else:
            cells = [f"{run.status.capitalize()}. {run.error.detail if run.error else ''}"]
        if run.summary:
            severities = map(usual_severity, run.warnings or ())
            stored = numbers.ABSENT if makes_plan(run) else verdict_of(run.summary, severities)
            cells.append(run.verdict or stored)
        rows.append([_when(run, zone), str(run.dataset_version or numbers.ABSENT), *cells])
    header = ("Run", "Data version", headline, *ESTIMATE_COLUMNS[1:], "Change", "Verdict")
    note = f"The latest {len(rows)} runs." if len(rows) < len(runs) else ""
    return Table("The runs, newest first", header, rows, note)
