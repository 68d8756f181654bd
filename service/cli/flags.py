"""The flags of `run` and `demo`. The service judges their values, as it does any client's."""

from pathlib import Path
from typing import Annotated, Any

import typer


def flag_group(title: str) -> Any:
    def flag(name: str, metavar: str | None, text: str, *aliases: str, **more: Any) -> Any:
        return typer.Option(
            name, *aliases, metavar=metavar, help=text, rich_help_panel=title, **more
        )

    return flag


_panel, _design, _method, _reading, _service, _output = map(
    flag_group, ("Panel", "Design", "Method", "Reading the file", "Service", "Output")
)
_Text = str | None
_Texts = list[str] | None

File = Annotated[
    Path | None,
    typer.Argument(
        metavar="FILE",
        exists=True,
        dir_okay=False,
        help="The table, in any common format. Leave it out to use a stored --dataset.",
    ),
]

Unit = Annotated[_Text, _panel("--unit", "COLUMN", "The column that names the units.")]
Time = Annotated[
    _Texts, _panel("--time", "COLUMN", "The column of periods; or twice, for a year and its month.")
]
Outcome = Annotated[_Text, _panel("--outcome", "COLUMN", "The column of outcomes.")]
Treated = Annotated[
    _Texts, _panel("--treated", "UNIT=PERIOD", "A unit and its first treated period. Repeatable.")
]
Treatment = Annotated[
    _Texts, _panel("--treatment", "COLUMN", "In place of --treated: 0/1, or blips' actions.")
]
Covariates = Annotated[_Texts, _panel("--covariate", "COLUMN", "A covariate. Repeatable.")]
Exclude = Annotated[_Texts, _panel("--exclude", "UNIT", "A unit to leave out. Repeatable.")]
Start = Annotated[_Text, _panel("--start", "PERIOD", "The first period to use.")]
End = Annotated[_Text, _panel("--end", "PERIOD", "The last period to use.")]
Layout = Annotated[_Text, _panel("--layout", "NAME", "long (the default) or wide.")]
TimeFormat = Annotated[
    _Text, _panel("--time-format", "PATTERN", "Such as %d/%m/%Y; or excel, or number.")
]
IndexTime = Annotated[
    _Text, _panel("--index-time", "COLUMN", "SyncTwin: each control's reference time.")
]
Missing = Annotated[
    _Text, _panel("--missing", "NAME", "For gaps: interpolate, drop_units or zero.")
]
FirstTreated = Annotated[
    _Text, _panel("--first-treated", "COLUMN", "In place of --treated: each unit's start.")
]
Donors = Annotated[
    _Texts, _panel("--donor", "UNIT", "Use only these as donors. Repeatable.", "--donors")
]
Where = Annotated[_Texts, _panel("--where", "COLUMN=VALUE", "Use only such rows. Repeatable.")]
Aggregate = Annotated[
    _Text, _panel("--aggregate", "NAME", "For a period's rows: sum, mean, count.")
]
RunningTotal = Annotated[
    bool | None,
    _panel("--running-total/--no-running-total", None, "Use the changes of a total that grows."),
]
Every = Annotated[_Text, _panel("--every", "PERIOD", "day, week, month, quarter or year.")]
Per = Annotated[_Text, _panel("--per", "COLUMN", "Divide the outcome by this column.")]
PerAggregate = Annotated[
    _Text, _panel("--per-aggregate", "NAME", "For --per: sum, or mean for a population.")
]
Transform = Annotated[_Text, _panel("--transform", "NAME", "log, or logged if it already is one.")]
Anticipation = Annotated[
    int | None, _panel("--anticipation", "N", "Periods before each start that are not fitted.")
]

LastTreated = Annotated[
    _Texts,
    _design("--last-treated", "PERIOD", "When the treatment ends; or UNIT=PERIOD, repeatable."),
]
Cooldown = Annotated[
    int | None, _design("--cooldown", "N", "Periods after each end that may carry the effect.")
]
Comparison = Annotated[_Text, _design("--comparison", "NAME", "never_treated or not_yet_treated.")]
Cluster = Annotated[_Text, _design("--cluster", "COLUMN", "The units assigned together.")]
Weights = Annotated[_Text, _design("--weights", "COLUMN", "Each unit's say in the mean effect.")]
Group = Annotated[
    _Texts, _design("--group", "COLUMN", "The arms to compare; or UNIT=NAME, repeatable.")
]
Spend = Annotated[_Text, _design("--spend", "COLUMN", "The extra spending; or one number for all.")]

Method = Annotated[
    _Text,
    _method(
        "--method",
        "NAME",
        "auto (the default), kriging, series, tasc, tsc, sc, robust_sc, augmented_sc, plug_in, "
        "sdid, did, blips, synctwin or plan.",
    ),
]
Options = Annotated[
    _Texts,
    _method("--option", "NAME=VALUE", "An option of the method, as JSON or text. Repeatable."),
]
FromJob = Annotated[_Text, _method("--from-job", "ID", "Apply this job's parameters; do not fit.")]
Inference = Annotated[_Text, _method("--inference", "NAME", "placebo, bootstrap, model or none.")]
Level = Annotated[float | None, _method("--level", "P", "Of the intervals; by default 0.95.")]
Horizon = Annotated[
    int | None, _method("--horizon", "N", "The planned treated periods, for repeated looks.")
]
Band = Annotated[_Text, _method("--band", "NAME", "pointwise (the default) or simultaneous.")]
Basis = Annotated[_Text, _method("--basis", "NAME", "Of the intervals: donors, history or units.")]
Calibration = Annotated[_Text, _method("--calibration", "NAME", "smooth (the default) or rank.")]
MaxPlacebos = Annotated[int | None, _method("--max-placebos", "N", "The most placebos to fit.")]
Draws = Annotated[int | None, _method("--draws", "N", "The number of bootstrap draws.")]
Checks = Annotated[_Texts, _method("--check", "NAME", "backdate or leave_one_out. Repeatable.")]
Seed = Annotated[int | None, _method("--seed", "N", "By default 0.")]
Request = Annotated[
    _Text, _method("--request", "JSON", "A whole job request, or a file of it. Flags override it.")
]

Format = Annotated[
    _Text, _reading("--format", "NAME", "Such as csv, xlsx, parquet, dta, sav, rds or json.")
]
Encoding = Annotated[_Text, _reading("--encoding", "NAME", "Such as utf-8 or cp1252.")]
Delimiter = Annotated[_Text, _reading("--delimiter", "CHAR", "Or tab, space or semicolon.")]
Decimal = Annotated[_Text, _reading("--decimal", "CHAR", "The decimal mark: a point or a comma.")]
HeaderRow = Annotated[
    int | None, _reading("--header-row", "N", "The row of the names; 0 for none.")
]
Sheet = Annotated[_Text, _reading("--sheet", "NAME", "A workbook's sheet, or its number from 1.")]
MissingValues = Annotated[
    _Texts, _reading("--missing-value", "TEXT", "A spelling of an empty cell. Repeatable.")
]

Url = Annotated[_Text, _service("--url", "URL", "A running service; by default a throwaway one.")]
Key = Annotated[_Text, _service("--key", "KEY", "Its API key.", envvar="ELSEWISE_API_KEY")]
Dataset = Annotated[
    _Text,
    _service("--dataset", "NAME", "Keep FILE under this name; without FILE, use this dataset."),
]
NewVersion = Annotated[
    bool, _service("--new-version", None, "Let FILE become the latest version of --dataset.")
]
Timeout = Annotated[float | None, _service("--timeout", "SECONDS", "The longest the job may run.")]
Labels = Annotated[_Texts, _service("--label", "KEY=VALUE", "A label for the job. Repeatable.")]

AsJson = Annotated[bool, _output("--json", None, "Print the result as JSON, and nothing else.")]
Report = Annotated[
    Path | None, _output("--report", "PATH", "Where the report goes; by default elsewise-*.html.")
]
NoReport = Annotated[bool, _output("--no-report", None, "Write no report.")]
Csv = Annotated[Path | None, _output("--csv", "PATH", "Also write the result as CSV.")]
