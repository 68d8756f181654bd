"""The chart of a schedule."""

import math
from collections.abc import Sequence
from zoneinfo import ZoneInfo

import numpy as np

from service.methods.jobs import Job
from service.methods.schedules import Schedule, ScheduleRun
from service.reports.charts.canvas import BLUE, ORANGE, Canvas, Chart, amount_axis, percent_axis
from service.reports.charts.marks import estimate_series
from service.reports.finding import outcome_name
from service.reports.plan.wording import makes_plan
from service.schemas.results.common import Estimate


def runs_chart(schedule: Schedule, newest_first: Sequence[ScheduleRun], latest: Job) -> Chart:
    runs = [run for run in reversed(newest_first) if run.finished]
    estimates = [run.summary or Estimate(estimate=None) for run in runs]
    empty = [index for index, each in enumerate(estimates) if each.estimate is None]

    def draw(canvas: Canvas) -> None:
        axes = canvas.axes(3.2)
        estimate_series(
            axes, np.arange(len(runs), dtype=float), estimates, BLUE, "Estimate", len(runs)
        )
        if empty:
            floor = axes.get_xaxis_transform()
            heights = [0.03] * len(empty)
            axes.plot(empty, heights, "x", color=ORANGE, transform=floor, label="No estimate")
            canvas.legend(axes)
        ticks = range(len(runs) - 1, -1, -math.ceil(len(runs) / (3 if canvas.narrow else 6)))
        zone = ZoneInfo(schedule.timezone)
        labels = [f"{runs[tick].created_at.astimezone(zone):%Y-%m-%d %H:%M}" for tick in ticks]
        axes.set_xticks(ticks, [label.replace(" ", "\n") for label in labels])
        axes.set_xlim(-0.5, len(runs) - 0.5)
        if makes_plan(latest):
            percent_axis(axes.yaxis, "Detectable lift")
        else:
            amount_axis(axes.yaxis, f"Effect on {outcome_name(latest.request)}")

    shown = "detectable lift" if makes_plan(latest) else "estimate and interval"
    caption = (
        f"Each run's {shown}, evenly spaced, with times in {schedule.timezone}. The "
        "runs share most of their data, so their agreement is not independent confirmation."
    )
    return Chart("runs", f"{schedule.name}: the estimate over its runs", caption, draw)
