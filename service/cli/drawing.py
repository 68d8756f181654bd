"""Draws the report of a throwaway service's job here, which spares that service a process."""

from service.cli.request import Document
from service.methods.jobs import Job
from service.reports.job_report import job_page
from service.reports.named_charts import chart_named
from service.reports.page import render_page
from service.reports.registry import presenter_of
from service.schemas.results.union import RESULT


def drawn(job: Document, result: Document, path: str = "report") -> bytes:
    """What the service would answer at this path below the job's."""
    parsed = Job.model_validate(job)
    presenter = presenter_of(RESULT.validate_python(result), parsed.request)
    if path == "report":
        return render_page(job_page(parsed, presenter)).encode()
    name, _, form = path.removeprefix("charts/").rpartition(".")
    return chart_named(presenter, parsed.request.estimator, name, "png" if form == "png" else "svg")
