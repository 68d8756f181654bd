"""Runs a method as a worker would, without the service around it."""

from service.panels.shaping.roles import assign_roles
from service.schemas import warnings
from service.schemas.study import Study
from service.schemas.uploads import ReadOptions
from service.settings import Settings
from service.tables.reading import read_table, table_from_rows
from workers.context import Monitor, Run
from workers.execute import execute


def estimate(options, data, panel, *, learned=None, monitor=None, **study):
    """`data` is a file's path or a list of rows. Returns (result, parameters)."""
    settings = Settings()
    if isinstance(data, list):
        table = table_from_rows(data, settings)
    else:
        table = read_table(data, ReadOptions(), settings)
    inference = {"method": options.inference_methods[0], **study.pop("inference", {})}
    study = Study.model_validate({"panel": panel, "inference": inference, **study})
    records = options.read_records(study.panel, lambda spec: assign_roles(table, spec, settings))
    output = execute(options, records, Run(study, learned, monitor or Monitor()))
    assert {each.code for each in output.result.warnings} <= set(warnings.table())
    return output


def rows_of(outcome, units=None):
    """An (N, T) array as rows of unit ("u0", "u1", ...), time (1, 2, ...) and y."""
    units = units or [f"u{index}" for index in range(len(outcome))]
    return [
        {"unit": unit, "time": time, "y": None if value != value else value}
        for unit, series in zip(units, outcome.tolist(), strict=True)
        for time, value in enumerate(series, start=1)
    ]
