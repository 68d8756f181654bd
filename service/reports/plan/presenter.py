"""The presenter of a plan: which markets to treat, for how long, and what the test can detect."""

from collections.abc import Iterator

from service.reports import numbers, parts
from service.reports.nouns import period_noun, plural
from service.reports.parts import Row, Section, Table, Tile
from service.reports.plan.wording import length_of, lift_word, market_names, title_of
from service.reports.presenter import Presenter
from service.schemas.results.plan import Design, PlanResult
from service.wording import counted, listing

HOW_CHOSEN = {
    "exhaustive": "The best of all allowed sets, by their error before the blank periods.",
    "swaps": "The best that a search by swaps found, by the error before the blank periods.",
    "none": "Given in the request.",
}


class PlanPresenter(Presenter[PlanResult]):
    headline = "Detectable lift"
    assumes = (
        "During the experiment, the markets will follow one another about as closely as they did "
        "in the last part of the history. The treatment will not reach the donors, and the "
        "experiment will be analysed by the plan's own test, with from_job."
    )

    def title(self) -> str:
        return f"A plan for an experiment on {self.outcome}"

    def finding(self) -> tuple[str, str]:
        result, best = self.result, self.result.recommended
        claim = (
            f"Treat {market_names(best)} for {length_of(best)}: the test can "
            f"then detect a {lift_word(result)} of {numbers.percent(best.detectable_lift)} in "
            f"{self.outcome}."
        )
        if self._over_budget(best):
            claim = f"Over budget: {claim[0].lower()}{claim[1:]}"
        caveat = (
            f"A {'two' if result.sides == 2 else 'one'}-sided test finds such a "
            f"{lift_word(result)} {numbers.level(result.power)} of the time, and raises a false "
            f"alarm about {100 * best.power[0].power:.2g}% of the time. {result.caveat}"
        )
        if best is not result.designs[0]:
            caveat += " A more sensitive design would exceed the budget."
        return claim, caveat

    def advice(self) -> str:
        if self.doubts():
            return ""
        best, word = self.result.recommended, lift_word(self.result)
        return (
            f"If you expect a smaller {word} than {numbers.percent(best.detectable_lift)}, plan a "
            "longer or larger test. Otherwise start, leave the other markets as they are, and "
            "analyse the experiment from this plan, so that it gets the promised test."
        )

    @property
    def _period(self) -> str:
        return period_noun(self.result.recommended.paths.time)

    def inference(self) -> str:
        return "placebo"

    def units(self) -> str:
        found = self.result.diagnostics
        constant = f" and {len(found.left_out):,} left out" if found.left_out else ""
        return (
            f"{counted(found.markets, 'market')}{constant}, over "
            f"{counted(found.periods, self._period)} from {found.first_period} to "
            f"{found.last_period}"
        )

    def tiles(self) -> Iterator[Tile]:
        result, best = self.result, self.result.recommended
        yield Tile(
            f"Detectable {lift_word(result)}",
            numbers.percent(best.detectable_lift),
            f"{numbers.level(result.power)} power at the {numbers.level(best.level)} level",
        )
        yield Tile("Share of all volume", numbers.percent(best.share), title_of(best))
        effect = numbers.number(best.detectable_effect)
        if best.investment is None:
            yield Tile("Detectable effect", effect, f"In all, over {length_of(best)}")
        else:
            yield Tile("Investment", numbers.number(best.investment), f"For an effect of {effect}")

    def sections(self, options: object) -> Iterator[Section]:
        from service.reports.plan import charts

        result, best = self.result, self.result.recommended
        yield Section("What the test can detect", [charts.power_chart(result)])
        if result.designs[1:]:
            yield Section("The designs", [charts.designs_chart(result)], [self._designs()])
        yield Section(
            "The chosen markets",
            [charts.paths_chart(best, self.outcome), charts.weights_chart(best)],
            [Table("The recommended design", (), list(self._facts(best)))],
        )

    def rows(self) -> Iterator[Row]:
        """A row for each design and each lift of its power curve."""
        for rank, design in enumerate(self.result.designs, start=1):
            cells: dict[str, str | float | None] = {
                "design": rank,
                "units": ", ".join(design.units),
                "markets": len(design.units),
                "duration": design.duration,
                "share": design.share,
                "detectable_lift": design.detectable_lift,
                "detectable_effect": design.detectable_effect,
                "investment": design.investment,
                "level": design.level,
            }
            if rank == 1:
                yield [*cells, "lift", "power"]
            yield from ([*cells.values(), point.lift, point.power] for point in design.power)

    def summary(self) -> Iterator[Table | str]:
        table = self._designs()
        yield table._replace(title="", rows=table.rows[: parts.MAX_SUMMARY_ROWS])
        if (rest := len(table.rows) - parts.MAX_SUMMARY_ROWS) > 0:
            yield f"The result has {counted(rest, 'less sensitive design')} as well."

    def _over_budget(self, design: Design) -> bool:
        return (design.investment or 0) > (self.result.budget or float("inf"))

    def _designs(self) -> Table:
        designs = self.result.designs
        header = [
            "Markets",
            plural(self._period).capitalize(),
            "Share",
            f"Detectable {lift_word(self.result)}",
        ]
        rows = []
        for design in designs[: parts.MAX_TABLE_ROWS]:
            shares = map(numbers.percent, (design.share, design.detectable_lift))
            rows.append([listing(design.units, len(design.units)), str(design.duration), *shares])
            if design.investment is not None:
                over = " (over budget)" if self._over_budget(design) else ""
                rows[-1].append(numbers.number(design.investment) + over)
        note = "Share is that of all markets' volume."
        if len(rows) < len(designs):
            note += f" These are the {len(rows)} most sensitive; result.csv has all {len(designs)}."
        if designs[0].investment is not None:
            header.append("Investment")
        return Table("The best markets for each size and duration", header, rows, note)

    def _facts(self, design: Design) -> Iterator[list[str]]:
        yield ["Markets", ", ".join(design.units)]
        yield ["How they were chosen", HOW_CHOSEN[design.search]]
        yield ["Donors", f"{design.donors:,}"]
        if design.neighbours:
            yield ["Neighbours, which are not donors", ", ".join(design.neighbours)]
        before, within = map(numbers.percent, (design.search_error, design.blank_error))
        yield [
            "Forecast error",
            f"{before} of their volume before the blank periods, and {within} within them. "
            "The promise rests on the second.",
        ]
