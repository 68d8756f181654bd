"""The groups of an experiment side by side, and which of their differences are established."""

from collections.abc import Iterator

from service.reports import numbers, parts
from service.reports.effects.figures import Figures
from service.reports.parts import Table
from service.schemas.results.common import Estimate

NAMED_DIFFERENCES = 2


def _differences(figures: Figures) -> list[tuple[list[str], Estimate]]:
    """Each pair, the established first. One measure decides, since two would double the chances."""
    pairs = [
        (each.groups, each.total_lift if figures.totals.total_lift else each.att)
        for each in figures.result.differences or ()
    ]
    return sorted(pairs, key=lambda pair: not numbers.excludes_zero(pair[1]))


def _measure(figures: Figures) -> str:
    return "lift" if figures.totals.total_lift else "average effect"


def _is_interim(figures: Figures) -> bool:
    look = figures.result.look
    return look is not None and look.number < look.horizon


def comparison(figures: Figures) -> str:
    pairs = _differences(figures)
    if not pairs or figures.result.judge() == "doubtful":
        return ""
    if _is_interim(figures):
        return "Compare the groups only at the end, since their intervals are for one look."
    clear = [
        '"{}" has a higher {measure} than "{}"'.format(
            *(names if (each.estimate or 0) > 0 else names[::-1]), measure=_measure(figures)
        )
        for names, each in pairs
        if numbers.excludes_zero(each)
    ]
    if not clear:
        return "No difference between the groups is established."
    if len(clear) > NAMED_DIFFERENCES:
        return f"{len(clear)} of the {len(pairs)} differences between groups are established."
    rest = " No other difference is." if len(clear) < len(pairs) else ""
    return f"It is established that {', and that '.join(clear)}.{rest}"


def group_tables(figures: Figures) -> Iterator[Table]:
    groups, totals = figures.result.groups or [], figures.totals
    columns = {
        "Units": [f"{len(each.units):,}" for each in groups],
        "Average, in logs" if figures.in_logs else "Average": [
            numbers.ranged(each.att) for each in groups
        ],
    }
    if totals.total_effect:
        columns["Total"] = [numbers.ranged(each.total_effect) for each in groups]
    if totals.total_lift:
        columns["Lift"] = [numbers.ranged(each.total_lift, share=True) for each in groups]
    if any(each.return_on_spend for each in groups):
        columns["Return"] = [numbers.ranged(each.return_on_spend) for each in groups]
    rows = list(zip((each.name for each in groups), *columns.values(), strict=True))
    if rows:
        note = "Intervals are in brackets. Two that overlap may still differ."
        yield parts.capped(Table("Each group", ("Group", *columns), rows, note))
    if pairs := _differences(figures):
        is_open = _is_interim(figures) or figures.result.judge() == "doubtful"
        answers = {True: "Yes", False: "No", None: "No interval"}
        rows = [
            (
                " less ".join(names),
                numbers.ranged(each, share=bool(totals.total_lift)),
                "Not yet" if is_open else answers[numbers.excludes_zero(each)],
            )
            for names, each in pairs
        ]
        header = "Groups", f"Difference in {_measure(figures)}", "Established"
        note = "These intervals hold for all pairs together."
        yield parts.capped(Table("Their differences", header, rows, note))
