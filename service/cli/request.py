"""Builds a job request from `--request` and the flags."""

import json
import re
from pathlib import Path
from typing import Any

from service.cli.failures import Exit, Failure

Document = dict[str, Any]

_STARTS = ("treated", "treatment", "first_treated")


def load_request(given: str | None) -> Document:
    """Read a request from JSON, or from the path of a file of it."""
    if given is None:
        return {}
    try:
        text = given if given.lstrip().startswith("{") else Path(given).expanduser().read_bytes()
        request = json.loads(text)
    except OSError as error:
        raise Failure(Exit.USAGE, f"--request: Cannot read {given}: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise Failure(Exit.USAGE, f"--request: This is not valid JSON: {error}.") from None
    if not isinstance(request, dict):
        raise Failure(Exit.USAGE, "--request: Give a JSON object, as for POST /v1/jobs.")
    for section in ("data", "panel", "estimator", "inference", "labels"):
        if not isinstance(request.get(section, {}), dict):
            raise Failure(Exit.USAGE, f"--request: {section} must be a JSON object.")
    return request


def pairs(flag: str, texts: list[str] | None, example: str, *, last: bool = False) -> Document:
    """Split each NAME=VALUE at its first `=`, or at its `last` if the name may hold one."""
    found: Document = {}
    for text in texts or []:
        name, _, value = text.rpartition("=") if last else text.partition("=")
        if not name or not value:
            raise Failure(Exit.USAGE, f"{flag}: '{text}' is not of the form {example}.")
        if name in found:
            raise Failure(Exit.USAGE, f"{flag}: '{name}' is given twice. Keep one.")
        found[name] = value
    return found


def one_or_by_unit(flag: str, texts: list[str] | None, example: str) -> str | Document:
    """One value for all units, or pairs of a unit and its value."""
    if texts and len(texts) == 1 and "=" not in texts[0]:
        return texts[0]
    return pairs(flag, texts, example, last=True)


def number_or_column(text: str | None) -> float | str | None:
    return float(text) if text and re.fullmatch(r"[-+]?\d+\.?\d*([eE]\+?\d\d?)?", text) else text


def values_by_name(flag: str, texts: list[str] | None, example: str) -> dict[str, list[str]]:
    """As `pairs`, where a name may come several times."""
    found: dict[str, list[str]] = {}
    for text in texts or []:
        [(name, value)] = pairs(flag, [text], example).items()
        found.setdefault(name, []).append(value)
    return found


def method_options(texts: list[str] | None) -> Document:
    """Read a method's options. A value is JSON if it can be, and else text."""
    options = pairs("--option", texts, "NAME=VALUE, as in dimension=2")
    return {name.replace("-", "_"): _option_value(name, text) for name, text in options.items()}


def _option_value(name: str, text: str) -> Any:
    try:
        return json.loads(text, parse_constant=str)
    except (ValueError, RecursionError) as error:
        if text.lstrip().startswith(("{", "[")):
            raise Failure(
                Exit.USAGE, f"--option {name}: This is not valid JSON: {error}."
            ) from None
        return text


def stated(values: Document) -> Document:
    """Without the flags that were left out."""
    return {name: value for name, value in values.items() if value not in (None, [], {})}


def overridden(request: Document, **fields: Any) -> Document:
    """Flags win over the request. A dict is merged into the section of its name."""
    merged = dict(request)
    for name, value in stated(fields).items():
        merged[name] = request.get(name, {}) | value if isinstance(value, dict) else value
    panel, flags = dict(merged.get("panel", {})), fields["panel"]
    if flags.keys() & _STARTS:
        panel = {
            name: value for name, value in panel.items() if name not in _STARTS or name in flags
        }
    _check_panel(panel, inherits=bool(merged.get("estimator", {}).get("from_job")))
    return merged | {"panel": panel}


def _check_panel(panel: Document, inherits: bool) -> None:
    needed = ("time",) if panel.get("aggregate") == "count" else ("time", "outcome")
    absent = [f"--{role}" for role in needed if panel.get(role) is None]
    if absent and not inherits and panel.get("layout", "long") == "long":
        raise Failure(
            Exit.USAGE,
            f"Name the columns with {', '.join(absent)}, as in: --unit state --time year "
            "--outcome sales. For a table with a column a period or a unit, add --layout wide.",
        )
    starts = [f"--{name.replace('_', '-')}" for name in _STARTS if panel.get(name) is not None]
    if len(starts) > 1:
        raise Failure(Exit.USAGE, f"Give {starts[0]} or {starts[1]}, not both.")
