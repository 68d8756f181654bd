"""What to type after `elsewise plan`."""

import json
import shlex

from service.cli.request import Document
from service.schemas.results.plan import PlanResult

# A job takes the columns' roles from its plan. It must be told again how to shape the rows.
REPEATED = (
    *("where", "aggregate", "every", "missing", "running_total", "per_aggregate"),
    *("exclude", "donors", "start"),
)
NOT_KEPT = (
    "Next: the analysis needs this plan, and a throwaway service keeps nothing. Start "
    "`elsewise serve`, and repeat this command with --url http://localhost:8000."
)


def next_command(plan: Document, job: Document, url: str | None, reading: Document) -> list[str]:
    """The analysis by the plan's own test. `reading` holds the options that read the file."""
    if url is None:
        return [NOT_KEPT]
    design, panel = PlanResult.model_validate(plan).recommended, job["request"]["panel"]
    words = ["elsewise", "run", "FILE", "--url", url, "--from-job", job["id"]]
    for unit in design.units:
        words += ["--treated", f"{unit}=START"]
    if shaping := {name: panel[name] for name in REPEATED if panel.get(name)}:
        words += ["--request", json.dumps({"panel": shaping}, ensure_ascii=False)]
    for name, given in reading.items():
        flag = "--" + name.replace("_", "-").removesuffix("s")
        for value in given if isinstance(given, list) else [given]:
            words += [flag, str(value)]
    return [
        "Next, once the experiment has run. FILE holds the history and the experiment, and START "
        f"is the first treated period. To look every night, add --horizon {design.duration}.",
        shlex.join(words),
    ]
