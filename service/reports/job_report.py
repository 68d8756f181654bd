"""The report of one job."""

from datetime import UTC

from service.reports import numbers
from service.reports.charts.catalogue import EFFECT, charts_by_topic
from service.reports.facts import data_name, job_facts
from service.reports.finding import finding_parts, leading_sequence, outcome_name
from service.reports.page import Page, Section, Tile, estimate_tile, interval_detail
from service.reports.tables import effect_tables, sequence_tables
from service.schemas.jobs import Job
from service.schemas.results.effects import EffectsResult
from service.schemas.results.sequences import SequencesResult


def job_page(job: Job, result: EffectsResult | SequencesResult) -> Page:
    request = job.request
    tables = effect_tables(result) if isinstance(result, EffectsResult) else sequence_tables(result)
    sections = [
        Section(topic, charts, list(tables) if topic == EFFECT else ())
        for topic, charts in charts_by_topic(result, request).items()
        if charts
    ]
    ended = (job.finished_at or job.created_at).astimezone(UTC)
    return Page(
        f"The effect on {outcome_name(request)}",
        f"{data_name(request)} · {ended:%Y-%m-%d %H:%M} UTC",
        *finding_parts(result, request),
        tiles=headline_tiles(result),
        warnings=result.warnings,
        sections=sections,
        facts=job_facts(job, result),
    )


def headline_tiles(result: EffectsResult | SequencesResult) -> list[Tile]:
    if isinstance(result, SequencesResult):
        if (lead := leading_sequence(result)) is None:
            return []
        expected = interval_detail(lead.mean, numbers.interval(lead.mean, signed=False))
        return [
            estimate_tile("Effect against control", lead.effect),
            Tile("Expected outcome", numbers.point(lead.mean, signed=False), expected),
        ]
    relative = result.relative_effect
    tiles = [
        estimate_tile("Average effect", result.att),
        Tile(
            "Relative to no treatment",
            numbers.percent(relative.estimate, signed=True),
            interval_detail(relative, numbers.percent_interval(relative)),
        ),
        estimate_tile("Summed over units and periods", result.cumulative_effect),
    ]
    return [tile for tile in tiles if tile.value != numbers.ABSENT]
