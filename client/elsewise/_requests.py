"""Sorts a study's keyword arguments into the sections of a job request."""

from typing import Any

from elsewise._result import Result
from elsewise._types import Job, Json

PANEL = {
    *("unit", "time", "outcome", "treated", "treatment", "first_treated", "covariates", "donors"),
    *("last_treated", "cooldown", "comparison", "cluster", "weights", "group", "spend"),
    *("exclude", "start", "end", "layout", "time_format", "index_time", "missing", "where"),
    *("aggregate", "every", "anticipation", "per", "per_aggregate", "transform", "running_total"),
}
INFERENCE = {"level", "max_placebos", "draws", "horizon", "band", "basis", "calibration"}
JOB = {"checks", "seed", "timeout_seconds", "labels", "webhook"}
SECTIONS = ("panel", "estimator", "inference")


def request_of(study: Json) -> Json:
    """Any other name is an option of the method, and the service refuses those it does not know.

    A whole section may be given too, which lets this client send fields that are newer than it.
    """
    study = {name: value for name, value in study.items() if value is not None}
    if isinstance(study.get("inference"), str):
        study["inference"] = {"method": study["inference"]}
    if isinstance(study.get("webhook"), str):
        study["webhook"] = {"url": study["webhook"]}
    if "from_job" in study:
        study["from_job"] = _job_id(study["from_job"])
    request = {section: dict(study.pop(section, {})) for section in SECTIONS}
    for name, value in study.items():
        section = "panel" if name in PANEL else "inference" if name in INFERENCE else "estimator"
        (request if name in JOB else request[section])[name] = value
    return request


def _job_id(earlier: Any) -> Any:
    job = earlier.job if isinstance(earlier, Result) else earlier
    return job.id if isinstance(job, Job) else job
