"""`elsewise run`: one study of a file, on a running service or a throwaway one."""

import re
from pathlib import Path

from service.cli import flags
from service.cli.failures import Exit, Failure
from service.cli.outputs import check_outputs, chosen_outputs
from service.cli.request import (
    Document,
    load_request,
    method_options,
    number_or_column,
    one_or_by_unit,
    overridden,
    pairs,
    stated,
    values_by_name,
)


def run(
    file: flags.File = None,
    unit: flags.Unit = None,
    time: flags.Time = None,
    outcome: flags.Outcome = None,
    treated: flags.Treated = None,
    treatment: flags.Treatment = None,
    covariates: flags.Covariates = None,
    exclude: flags.Exclude = None,
    start: flags.Start = None,
    end: flags.End = None,
    layout: flags.Layout = None,
    time_format: flags.TimeFormat = None,
    index_time: flags.IndexTime = None,
    missing: flags.Missing = None,
    where: flags.Where = None,
    aggregate: flags.Aggregate = None,
    running_total: flags.RunningTotal = None,
    every: flags.Every = None,
    donors: flags.Donors = None,
    first_treated: flags.FirstTreated = None,
    per: flags.Per = None,
    per_aggregate: flags.PerAggregate = None,
    transform: flags.Transform = None,
    anticipation: flags.Anticipation = None,
    last_treated: flags.LastTreated = None,
    cooldown: flags.Cooldown = None,
    comparison: flags.Comparison = None,
    cluster: flags.Cluster = None,
    weights: flags.Weights = None,
    group: flags.Group = None,
    spend: flags.Spend = None,
    method: flags.Method = None,
    options: flags.Options = None,
    from_job: flags.FromJob = None,
    inference: flags.Inference = None,
    level: flags.Level = None,
    horizon: flags.Horizon = None,
    band: flags.Band = None,
    basis: flags.Basis = None,
    calibration: flags.Calibration = None,
    max_placebos: flags.MaxPlacebos = None,
    draws: flags.Draws = None,
    checks: flags.Checks = None,
    seed: flags.Seed = None,
    request: flags.Request = None,
    file_format: flags.Format = None,
    encoding: flags.Encoding = None,
    delimiter: flags.Delimiter = None,
    decimal: flags.Decimal = None,
    header_row: flags.HeaderRow = None,
    sheet: flags.Sheet = None,
    missing_values: flags.MissingValues = None,
    url: flags.Url = None,
    key: flags.Key = None,
    dataset: flags.Dataset = None,
    new_version: flags.NewVersion = False,
    timeout: flags.Timeout = None,
    labels: flags.Labels = None,
    as_json: flags.AsJson = False,
    report: flags.Report = None,
    no_report: flags.NoReport = False,
    csv: flags.Csv = None,
) -> None:
    """Estimate an effect from FILE, print it and write the report.

    elsewise run sales.csv --unit store --time week --outcome sales --treated Leeds=40
    """
    from service.cli.session import Task, Upload, carry_out, short_name

    document = overridden(
        load_request(request),
        panel=stated(
            {
                "unit": unit,
                "time": time[0] if time and len(time) == 1 else time,
                "outcome": outcome,
                "treated": pairs("--treated", treated, "UNIT=PERIOD, as in Ohio=1989", last=True),
                "treatment": treatment[0] if treatment and len(set(treatment)) == 1 else treatment,
                "covariates": covariates,
                "exclude": exclude,
                "start": start,
                "end": end,
                "layout": layout,
                "time_format": time_format,
                "index_time": index_time,
                "missing": missing,
                "where": values_by_name("--where", where, "COLUMN=VALUE"),
                "aggregate": aggregate,
                "running_total": running_total,
                "every": every,
                "donors": donors,
                "first_treated": first_treated,
                "per": per,
                "per_aggregate": per_aggregate,
                "transform": transform,
                "anticipation": anticipation,
                "last_treated": one_or_by_unit("--last-treated", last_treated, "UNIT=PERIOD"),
                "cooldown": cooldown,
                "comparison": comparison,
                "cluster": cluster,
                "weights": weights,
                "group": one_or_by_unit("--group", group, "UNIT=NAME"),
                "spend": number_or_column(spend),
            }
        ),
        estimator=method_options(options) | stated({"method": method, "from_job": from_job}),
        inference=stated(
            {
                "method": inference,
                "level": level,
                "horizon": horizon,
                "band": band,
                "basis": basis,
                "calibration": calibration,
                "max_placebos": max_placebos,
                "draws": draws,
            }
        ),
        checks=checks,
        seed=seed,
        timeout_seconds=timeout,
        labels=pairs("--label", labels, "KEY=VALUE"),
    )
    reading = stated(
        {
            "format": file_format,
            "encoding": encoding,
            "delimiter": delimiter,
            "decimal": decimal,
            "header_row": header_row,
            "sheet": sheet,
            "missing_values": missing_values,
        }
    )
    if file is None and dataset is not None:
        document["data"] = {"dataset": dataset}
    _check_source(document, file, url, dataset, new_version, bool(reading))
    upload = Upload(file, reading, dataset, new_version) if file else None
    source = file.stem if file else document["data"].get("dataset", "data")
    outputs = chosen_outputs(short_name(str(source)), report, no_report, csv)
    check_outputs(outputs, [Path(path) for path in (file, request) if path])
    carry_out(Task(document, upload, outputs, as_json, url, key))


def _check_source(
    request: Document,
    file: Path | None,
    url: str | None,
    dataset: str | None,
    new_version: bool,
    has_read_options: bool,
) -> None:
    """Refuse flags that could have no effect, or that name what a throwaway service lacks."""
    data, is_throwaway = request.get("data", {}), url is None
    if file is None and (not data or (is_throwaway and "rows" not in data)):
        fault = "Give the FILE to study, or --url with a stored --dataset."
    elif is_throwaway and dataset is not None:
        fault = "--dataset needs --url: a throwaway service keeps nothing."
    elif is_throwaway and request.get("estimator", {}).get("from_job") is not None:
        fault = "--from-job needs the --url of the service that ran that job."
    elif dataset is not None and not _is_name(dataset):
        fault = "--dataset: Use up to 128 letters, digits, dots, dashes and underscores."
    elif new_version and not (file and dataset):
        fault = "--new-version needs FILE and --dataset."
    elif has_read_options and file is None:
        fault = "The flags for reading a file need FILE."
    else:
        return
    raise Failure(Exit.USAGE, fault)


def _is_name(text: str) -> bool:
    from service.schemas.base import NAME_PATTERN

    return bool(re.fullmatch(NAME_PATTERN, text))
