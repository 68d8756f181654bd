"""The service speaks of a request's fields. This says the same in terms of flags."""

import re
from typing import Any

_PANEL = (
    "unit time outcome treated treatment exclude start end layout time_format index_time missing "
    "where aggregate running_total every first_treated per per_aggregate transform anticipation"
)
_READING = "format encoding delimiter decimal header_row sheet"


def _flags(section: str, names: str) -> dict[str, str]:
    return {section + name: "--" + name.replace("_", "-") for name in names.split()}


_READ_FLAGS = _flags("", _READING) | {"missing_values": "--missing-value"}
_FLAGS = {
    **_flags("panel.", _PANEL),
    **_flags("panel.", "last_treated cooldown comparison cluster weights group spend"),
    **_flags("estimator.", "method from_job"),
    **_flags("inference.", "level max_placebos draws horizon band basis calibration"),
    **{f"query.{name}": flag for name, flag in _READ_FLAGS.items()},
    "panel.covariates": "--covariate",
    "panel.donors": "--donor",
    "inference.method": "--inference",
    "data.dataset": "--dataset",
    "path.name": "--dataset",
    "checks": "--check",
    "seed": "--seed",
    "timeout_seconds": "--timeout",
    "labels": "--label",
}
_MENTION = re.compile(
    r"(?<!\w)'.*?'(?!\w)"  # Quoted text is the user's own, and is left alone.
    r"|\b(?P<field>(?:panel|estimator|inference)\.[a-z_]+|timeout_seconds)\b"
    rf"|(?:\b(?:the )?option )?`(?P<reading>{'|'.join(_READ_FLAGS)})`"
)


def _flag_for(field: str) -> str | None:
    section, _, name = field.partition(".")
    return _FLAGS.get(field) or (f"--option {name}" if section == "estimator" and name else None)


def in_flags(sentence: str) -> str:
    def replacement(found: re.Match[str]) -> str:
        if found["reading"]:
            return _READ_FLAGS[found["reading"]]
        return (found["field"] and _flag_for(found["field"])) or found[0]

    return _MENTION.sub(replacement, sentence)


def _place(pointer: str) -> str:
    """The flag that a JSON pointer leads to; nothing for a whole section."""
    parts = pointer.split("/")[1:]
    if flag := _flag_for(".".join(parts[:2])) or _flag_for("".join(parts[:1])):
        return f"{flag} (at {pointer})" if parts[0] == "estimator" and parts[2:] else flag
    return "" if pointer in ("", "/data", "/panel", "/estimator") else f"{pointer} in --request"


def explained(problem: dict[str, Any]) -> list[str]:
    """An RFC 9457 problem as sentences, each led by the flag at fault."""
    lines = []
    for error in problem.get("errors") or [{"pointer": "", "detail": problem["detail"]}]:
        sentence, place = in_flags(error["detail"]), _place(error["pointer"])
        sentence += "" if sentence.endswith((".", "?")) else "."
        lines.append(f"{place}: {sentence}" if place else sentence)
    return lines
