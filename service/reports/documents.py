"""Fetches what a report or a chart needs, and makes it. Importing this loads Matplotlib."""

from dataclasses import dataclass
from typing import Any
from uuid import UUID

from sqlalchemy import Engine

from service.methods.jobs import Job
from service.methods.schedules import Schedule, ScheduleRun
from service.reports.charts.rendering import chart_file
from service.reports.charts.runs import runs_chart
from service.reports.job_report import job_page
from service.reports.named_charts import chart_named, charts_of
from service.reports.page import render_page
from service.reports.presenter import Presenter
from service.reports.registry import presenter_of
from service.reports.schedule_report import schedule_page
from service.schemas.problems import NotReady
from service.schemas.reports import ChartEntry, ChartFormat, ChartLinks, ChartList
from service.schemas.results.union import RESULT
from service.store import jobs, schedules

MAX_RUNS = 500


@dataclass(frozen=True)
class Documents:
    """Those of one tenant."""

    engine: Engine
    tenant: str

    def job_report(self, job_id: UUID) -> str:
        return render_page(job_page(*self._presented(job_id)))

    def job_charts(self, job_id: UUID) -> ChartList:
        job, presenter = self._presented(job_id)
        entries = []
        for name, chart in charts_of(presenter, job.request.estimator).items():
            path = f"{job.links.self}/charts/{name}"
            links = ChartLinks(svg=f"{path}.svg", png=f"{path}.png")
            entries.append(
                ChartEntry(name=name, title=chart.title, caption=chart.caption, links=links)
            )
        return ChartList(items=entries)

    def job_chart(self, job_id: UUID, name: str, form: ChartFormat) -> bytes:
        job, presenter = self._presented(job_id)
        return chart_named(presenter, job.request.estimator, name, form)

    def schedule_report(self, name: str) -> str:
        schedule, runs, latest = self._history(name)
        _, presenter = self._presented(latest.id)
        return render_page(schedule_page(schedule, runs, latest, presenter))

    def schedule_chart(self, name: str, form: ChartFormat) -> bytes:
        return chart_file(runs_chart(*self._history(name)), form)

    def _presented(self, job_id: UUID) -> tuple[Job, Presenter[Any]]:
        result = RESULT.validate_json(jobs.get_output(self.engine, self.tenant, job_id, "result"))
        job = jobs.get_job(self.engine, self.tenant, job_id)
        return job, presenter_of(result, job.request)

    def _history(self, name: str) -> tuple[Schedule, list[ScheduleRun], ScheduleRun]:
        """The schedule, its runs from the newest, and the latest that succeeded."""
        schedule = schedules.get_schedule(self.engine, self.tenant, name).schedule
        runs = schedules.list_runs(self.engine, self.tenant, name, MAX_RUNS, None).items
        latest = next((run for run in runs if run.status == "succeeded"), None)
        if latest is None:
            raise NotReady(
                f"No recent run of the schedule has succeeded. See GET /v1/schedules/{name}/runs, "
                "or POST there to run it now."
            )
        return schedule, runs, latest
