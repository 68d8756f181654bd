"""The presenter of blips."""

from collections import Counter
from collections.abc import Iterator

from service.reports import numbers, parts
from service.reports.finding import certainty, gap_in_words, next_step, period_name, with_verdict
from service.reports.nouns import UNITS, named_in, period_noun, plural
from service.reports.parts import Row, Section, Table, Tile, estimate_cells, summary_cells
from service.reports.presenter import Presenter
from service.schemas.results.sequences import BestSequences, SequenceOutcome, SequencesResult
from service.wording import listing

BEST_SHOWN = 8
STARTS_FOLLOW_OUTCOMES = (
    "Units tended to start just after an unusually bad or good period. Their return to normal is "
    "counted as an effect, so the interval may miss the truth."
)
UNIT_COLUMNS = ("unit", "estimate", "lower", "upper", "effect", "effect_lower", "effect_upper")
CSV_COLUMNS = ("kind", "sequence", "at", *UNIT_COLUMNS, "identified", "reason", "actions", "cost")


class SequencesPresenter(Presenter[SequencesResult]):
    assumes = (
        "The units' features capture whatever drives both their actions and their outcomes, and "
        "one unit's actions do not affect another. The intervals do not allow for a breach of "
        "these."
    )

    def finding(self) -> tuple[str, str]:
        sequences, outcome, lead = self.result.sequences, self.outcome, self._leading()
        unanswered = [each for each in sequences if not each.identified]
        if lead is None and unanswered:
            claim = f'The data cannot tell what "{unanswered[0].name}" would do to {outcome}.'
            remedy = self.warning("headline_not_identified")
            return claim, f"{unanswered[0].reason or ''} {remedy}".strip()
        if lead is None:
            when, mean = self._when(sequences[0]), numbers.point(sequences[0].mean, signed=False)
            claim = f"In control, {outcome} {when} would average an estimated {mean}."
            return claim, "No sequence leaves control, so there is no effect to give."
        count, unit = len(lead.units.unit), named_in(self.panel.unit, UNITS) or "unit"
        claim = (
            f'with the sequence "{lead.name}", {outcome} {self._when(lead)} would be '
            f"{gap_in_words(lead.effect)} {_reference(lead)}, on average over "
            f"{count:,} {unit if count == 1 else plural(unit)}."
        )
        caveat = " ".join(filter(None, [certainty(lead.effect), self._comparison()]))
        if unanswered:
            caveat += f" The data cannot answer {len(unanswered)} of the {len(sequences)}"
            caveat += " sequences."
        if self.warning("starts_follow_outcomes"):
            return f"Possibly biased: {claim}", f"{STARTS_FOLLOW_OUTCOMES} {caveat}"
        return with_verdict(claim, lead.effect), caveat

    def advice(self) -> str:
        lead = self._leading()
        if lead is None or self.doubts():
            return ""
        if not numbers.excludes_zero(lead.effect):
            return next_step(lead.effect)
        return (
            "Weigh the effect against what the actions cost. Try a sequence on some units before "
            "you give it to all, since the estimate rests on how actions were chosen in the past."
        )

    def inference(self) -> str:
        # Stored parameters may lack the draws that a later job asks for.
        found = [each.mean for each in self.result.sequences]
        found += [blip.effect for blip in self.result.blips]
        return "none" if all(each.lower is None for each in found) else "bootstrap"

    def units(self) -> str:
        fit = self.result.diagnostics
        return f"{fit.units:,} in the fit, of which {fit.control_units:,} never left control"

    def tiles(self) -> Iterator[Tile]:
        if lead := self._leading():
            against = "control" if lead.against is None else f'"{lead.against}"'
            yield parts.estimate_tile(f"Effect against {against}", lead.effect)
            yield parts.estimate_tile("Expected outcome", lead.mean, signed=False)

    def sections(self, options: object) -> Iterator[Section]:
        from service.reports.sequences.charts import blips_chart, sequences_chart

        made = [sequences_chart(self.result, self.outcome, self._period)]
        made += [blips_chart(self.result, self.outcome)] if self.result.blips else []
        yield Section("The effect", made, list(_tables(self.result)))

    def rows(self) -> Iterator[Row]:
        """A row for each sequence and unit, then one for each unit's best sequence."""
        yield CSV_COLUMNS
        for each in self.result.sequences:
            opening = "requested", each.name, each.at
            if not each.identified:
                yield (*opening, *_row(identified=False, reason=each.reason)[len(opening) :])
            for cells in zip(*(getattr(each.units, name) for name in UNIT_COLUMNS), strict=True):
                yield (*opening, *cells, True, None, None, None)
        if self.result.best:
            yield from _best_rows(self.result.best)

    def summary(self) -> Iterator[Table | str]:
        listed, rows = self.result.sequences[: parts.MAX_SUMMARY_ROWS], []
        for each in listed:
            mean = numbers.point(each.mean, signed=False)
            rows.append([each.label, _period(each), mean, *summary_cells(each.effect)])
        yield Table("", ("Sequence", "At", "Outcome", *parts.SUMMARY_COLUMNS), rows)
        if len(listed) < (total := len(self.result.sequences)):
            yield f"These are {len(listed)} of {total:,}; --csv gives them all."
        for each in listed:
            if each.reason:
                yield f'"{each.name}" is not identified: {each.reason}'
        if (best := self.result.best) and best.identified:
            gain, cost = numbers.number(best.effect, signed=True), numbers.number(best.cost)
            yield (
                f"Each unit's best sequence would have a mean effect of {gain} at a cost of {cost}."
            )
        elif best:
            yield f"No best sequence is identified: {best.reason}"

    def _leading(self) -> SequenceOutcome | None:
        return next(iter(self.result.ranking()), None)

    @property
    def _period(self) -> str:
        return period_noun(self.result.periods, self.panel.time)

    def _when(self, sequence: SequenceOutcome) -> str:
        periods, noun = self.result.periods, self._period
        if sequence.total:
            return f"summed from {period_name(periods[0], noun)} to {sequence.at}"
        return f"in {period_name(sequence.at, noun)}"

    def _comparison(self) -> str:
        ranking, best = self.result.ranking(), self.result.best
        if len(ranking) < 2:
            return ""
        extreme = "lowest" if best and best.goal == "min" else "highest"
        text = f"Of {len(ranking):,} sequences compared, it has the {extreme} outcome"
        if (lead := self.result.lead) is None:  # An earlier release stored the result.
            return f'{text}, and "{ranking[1].name}" comes next.'
        if lead.runner_up == ranking[0].against:  # The finding has given that difference.
            return f"{text}."
        text += f': {gap_in_words(lead.difference)} "{lead.runner_up}"'
        clear = numbers.excludes_zero(lead.difference)
        if clear is None:
            return f"{text}."
        doubt = "" if clear else ", so the two cannot be told apart"
        level, ends = numbers.level(lead.difference.level), numbers.interval(lead.difference)
        return f"{text} ({level} interval {ends}){doubt}."


def _reference(sequence: SequenceOutcome) -> str:
    return "in control" if sequence.against is None else f'with "{sequence.against}"'


def _period(answer: SequenceOutcome) -> str:
    return f"Total to {answer.at}" if answer.total else str(answer.at)


def _row(**cells: str | float | None) -> Row:
    return [cells.get(column) for column in CSV_COLUMNS]


def _best_rows(best: BestSequences) -> Iterator[Row]:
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
            effect_lower=units.effect_lower[index] if units.effect_lower else None,
            effect_upper=units.effect_upper[index] if units.effect_upper else None,
            identified=True,
            actions="; ".join(f"{period}: {action}" for period, action in steps),
            cost=units.cost[index],
        )


def _tables(result: SequencesResult) -> Iterator[Table]:
    shown = result.sequences[: parts.MAX_TABLE_ROWS]
    note = ""
    if len(shown) < len(result.sequences):
        note = f"The first {len(shown)} of {len(result.sequences):,}; result.csv has them all."
    header = ("Sequence", "Period", "Expected outcome", *parts.ESTIMATE_COLUMNS)
    yield Table("Each sequence", header, [_sequence(each) for each in shown], note)
    rows = [[each.name, _steps(each)] for each in shown]
    yield Table("What each sequence does", (), rows, "Periods with no action are spent in control.")
    if result.best:
        yield _best(result.best)


def _sequence(sequence: SequenceOutcome) -> list[str]:
    opening = [sequence.label, _period(sequence)]
    if not sequence.identified:
        return [*opening, f"Not identified. {sequence.reason or ''}"]
    return [*opening, numbers.point(sequence.mean, signed=False), *estimate_cells(sequence.effect)]


def _steps(sequence: SequenceOutcome) -> str:
    steps = (f"{action} in {period}" for period, action in sequence.actions.items())
    named = listing(steps, len(sequence.actions))
    if sequence.base == "observed":
        return f"Each unit's own actions{f', but {named}' if named else ''}"
    return named or "Stays in control"


def _best(best: BestSequences) -> Table:
    title = "The best sequence for each unit"
    if not best.identified:
        return Table(title, (), [["Not identified", best.reason or ""]])
    start = 0 if best.start is None else best.periods.index(best.start)
    counts = Counter(tuple(actions[start:]) for actions in best.units.actions)
    total, when = len(best.units.unit), "summed up to" if best.total else "in"
    rows = [
        [listing(actions, len(actions)), f"{count:,}", numbers.percent(count / total)]
        for actions, count in counts.most_common(BEST_SHOWN)
    ]
    note = (
        f"If each unit took its best sequence, the mean effect {when} {period_name(best.at)} would "
        f"be {numbers.number(best.effect, signed=True)}, at a mean cost of "
        f"{numbers.number(best.cost)}. Choosing the best of noisy estimates overstates it, so "
        "expect less."
    )
    if start:
        note += " Both figures include the actions that units had already taken."
    if len(rows) < len(counts):
        note += f" These are the {len(rows)} commonest of {len(counts):,} choices."
    header = (f"Actions from {best.periods[start]} to {best.periods[-1]}", "Units", "Share")
    return Table(title, header, rows, note)
