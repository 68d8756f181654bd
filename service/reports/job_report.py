"""The report of one job, with the facts by which its reader can judge and repeat it."""

import json
import re
from datetime import UTC
from typing import Any

from service.methods.jobs import AcceptedRequest, Job
from service.reports.page import Page
from service.reports.presenter import Presenter
from service.wording import listing

METHODS = {
    "auto": "Chosen or combined to suit the data",
    "kriging": "Kriging of forecast errors",
    "series": "A forecast from the unit's own history and its controls",
    "tasc": "Time-aware synthetic control",
    "tsc": "Targeted synthetic control",
    "sc": "Synthetic control",
    "robust_sc": "Robust synthetic control",
    "augmented_sc": "Augmented synthetic control",
    "plug_in": "An outcome model fitted to the donors",
    "did": "Difference-in-differences",
    "sdid": "Synthetic difference-in-differences",
    "blips": "Synthetic blip effects",
    "synctwin": "SyncTwin",
    "plan": "A planned experiment: ridge regression, tested against groups of donors",
}
INTERVALS = {
    "placebo": "From placebos: the errors that the method makes on untreated units.",
    "history": "From rehearsals: the errors that the method makes on the units' own past.",
    "units": "From the spread of the effects among the many units, or among their clusters.",
    "bootstrap": "From a bootstrap: the fit repeated on resampled data.",
    "model": "From the fitted model, taken for the truth.",
    "none": "There are none.",
}
# The client and the command line name a dataset so when it is for one job.
_TEMPORARY = re.compile(r"client-[0-9a-f]{32}|(.+)-run-[0-9a-f]{12}")
_DESIGN = {"last_treated", "cooldown", "comparison", "cluster", "weights", "spend"}
# Shown elsewhere in the report.
_NOT_OPTIONS = {"method", "sequences", "best"}
_SHAPING = {"where", "aggregate", "every", "missing", "per", "per_aggregate", "transform"}
_SHAPING |= {"running_total"}


def job_page(job: Job, presenter: Presenter[Any]) -> Page:
    ended = (job.finished_at or job.created_at).astimezone(UTC)
    first, *sections = presenter.sections(job.request.estimator)
    return Page(
        job.request.labels.get("name") or presenter.title(),
        f"{_data_name(job.request)} · {ended:%Y-%m-%d %H:%M} UTC",
        *presenter.finding(),
        advice=presenter.advice(),
        tiles=list(presenter.tiles()),
        key_table=presenter.key_table(),
        key_chart=next(iter(first.charts), None),
        doubts=presenter.doubts(),
        warnings=presenter.lesser_warnings(),
        sections=[first._replace(charts=first.charts[1:]), *sections],
        facts=_facts(job, presenter),
    )


def _data_name(request: AcceptedRequest) -> str:
    data = request.data
    if temporary := _TEMPORARY.fullmatch(data.dataset or ""):
        return temporary[1] or "Data sent with the request"
    return (
        f"{data.dataset}, version {data.version}" if data.dataset else "Rows sent with the request"
    )


def _settings(values: dict[str, Any]) -> str:
    return "; ".join(
        f"{name}: {json.dumps(each, ensure_ascii=False)}" for name, each in values.items()
    )


def _facts(job: Job, presenter: Presenter[Any]) -> dict[str, str]:
    request, result = job.request, presenter.result
    covariates, excluded = request.panel.covariates, request.panel.exclude
    donors = request.panel.donors or []
    changed = request.estimator.model_dump(mode="json", exclude_defaults=True, exclude=_NOT_OPTIONS)
    design = request.panel.model_dump(include=_DESIGN, exclude_defaults=True)
    facts = {
        "Method": f"{METHODS.get(result.method, result.method)} ({result.method})",
        "Options": _settings(changed),
        "Assumes": presenter.assumes,
        "Intervals": INTERVALS[presenter.inference()],
        "Data": _data_name(request),
        "Shaped by": _settings(request.panel.model_dump(include=_SHAPING, exclude_defaults=True)),
        "Design": _settings(
            {name: each for name, each in design.items() if not isinstance(each, dict)}
        ),
        "Donors requested": listing(map(str, donors), len(donors)),
        "Units": presenter.units(),
        "Left out": listing(map(str, excluded), len(excluded)),
        # The result does not list those that were used. Its warnings name any that were not.
        "Covariates requested": listing(covariates, len(covariates)),
        "Labels": "; ".join(f"{key}: {value}" for key, value in request.labels.items()),
        "Job": f"{job.id}, seed {result.seed}, Elsewise {result.version}",
    }
    return {name: text for name, text in facts.items() if text}
