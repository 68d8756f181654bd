"""A blips result as one table."""

from collections.abc import Iterator, Sequence

from service.schemas.results.sequences import BestSequences, SequenceOutcome, SequencesResult

Row = Sequence[str | float | int | bool | None]

HEADER = (
    "kind",
    "sequence",
    "at",
    "unit",
    "estimate",
    "lower",
    "upper",
    "effect",
    "effect_lower",
    "effect_upper",
    "identified",
    "reason",
    "actions",
    "cost",
)


def sequence_rows(result: SequencesResult) -> Iterator[Row]:
    """The header, a row for each sequence and unit, then one for each unit's best sequence.

    A sequence that is not identified has one row, which gives the reason and no unit.
    """
    yield HEADER
    for sequence in result.sequences:
        yield from _requested(sequence)
    if result.best:
        yield from _best(result.best)


def _row(**cells: str | float | None) -> Row:
    return [cells.get(column) for column in HEADER]


def _requested(sequence: SequenceOutcome) -> Iterator[Row]:
    opening, units = ("requested", sequence.name, sequence.at), sequence.units
    if not sequence.identified:
        yield (*opening, *_row(identified=False, reason=sequence.reason)[len(opening) :])
    columns = (
        units.unit,
        units.estimate,
        units.lower,
        units.upper,
        units.effect,
        units.effect_lower,
        units.effect_upper,
    )
    for cells in zip(*columns, strict=True):
        yield (*opening, *cells, True, None, None, None)


def _best(best: BestSequences) -> Iterator[Row]:
    kind, units = "best_optimistic", best.units
    if not best.identified:
        yield _row(kind=kind, at=best.at, identified=False, reason=best.reason)
    for index, unit in enumerate(units.unit):
        steps = zip(best.periods, units.actions[index], strict=True)
        yield _row(
            kind=kind,
            at=best.at,
            unit=unit,
            estimate=units.estimate[index],
            effect=units.effect[index],
            identified=True,
            actions="; ".join(f"{period}: {action}" for period, action in steps),
            cost=units.cost[index],
        )
