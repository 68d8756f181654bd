"""A job request that is run again and again on a dataset's latest version."""

from datetime import UTC, datetime, timedelta
from functools import cache
from typing import Literal, Self
from uuid import UUID
from zoneinfo import ZoneInfo, available_timezones

from cronsim import CronSim, CronSimError
from pydantic import field_validator, model_validator

from service.methods.jobs import AcceptedRequest, Job, JobRequest
from service.schemas.base import RequestModel, ResponseModel, Text
from service.schemas.problems import InvalidInput

SkipReason = Literal["unchanged", "still_running"]


@cache
def _time_zones() -> frozenset[str]:
    # "localtime" is the machine's own zone, which differs between two schedulers.
    return frozenset(available_timezones() - {"localtime"})


class Timing(RequestModel):
    cron: Text | None = None
    """Minute, hour, day of month, month, day of week. A sixth field in front gives seconds."""
    timezone: Text = "UTC"
    """An IANA name, such as Europe/Berlin."""

    @field_validator("cron")
    @classmethod
    def _fires_some_day(cls, cron: str | None) -> str | None:
        if cron is None:
            return None
        try:
            next(CronSim(cron, datetime.now(UTC)))
        except CronSimError as error:
            raise ValueError(
                f"{cron!r} is not a cron expression ({error}); '0 6 * * *' is 06:00 each day"
            ) from None
        except StopIteration:
            raise ValueError(f"{cron!r} never comes due") from None
        return cron

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, timezone: str) -> str:
        if timezone not in _time_zones():
            raise ValueError(f"{timezone!r} is not an IANA time zone, such as Europe/Berlin")
        return timezone

    def next_after(self, moment: datetime) -> datetime | None:
        if self.cron is None:
            return None
        zone = ZoneInfo(self.timezone)
        now = moment.astimezone(zone)
        starts = [now.replace(fold=0)]
        minute, hour = self.cron.split()[-5:-3]
        if minute.startswith("*") or hour.startswith("*"):
            # When clocks go back, this fires on the second pass too, whose earlier times lie ahead.
            repeated = now.replace(fold=1).timestamp() - now.replace(fold=0).timestamp()
            starts.append((now - timedelta(seconds=repeated)).replace(fold=1))
        return min(_first_due(self.cron, start, moment) for start in starts)


def _first_due(cron: str, start: datetime, moment: datetime) -> datetime:
    """Run the clock on from `start` to the first match after `moment`, on the pass of its fold."""
    # CronSim gets no zone: it allows for daylight saving only in some expressions.
    times = CronSim(cron, start.replace(tzinfo=None))
    dues = (_in_utc(time.replace(tzinfo=start.tzinfo, fold=start.fold)) for time in times)
    return next(due for due in dues if due > moment)


def _in_utc(local: datetime) -> datetime:
    """A time that the clocks skip becomes the moment at which they jump."""
    while local.astimezone(UTC).astimezone(local.tzinfo) != local:
        local = local.replace(second=0) + timedelta(minutes=1)
    return local.astimezone(UTC)


class ScheduleRequest(Timing):
    job: JobRequest
    """Names a dataset, with no version: each run takes the latest."""
    skip_unchanged: bool = True
    """Skip a due run if the data and the request are those of the run before."""
    paused: bool = False
    on_new_data: bool = False
    """Run when the dataset gains a version. `cron` may then be left out."""

    @field_validator("job")
    @classmethod
    def _follows_a_dataset(cls, job: JobRequest) -> JobRequest:
        if job.data.dataset is None or job.data.version is not None:
            raise ValueError("a schedule follows a dataset: give data.dataset, not rows or version")
        return job

    @model_validator(mode="after")
    def _comes_due(self) -> Self:
        if self.cron is None and not self.on_new_data:
            raise InvalidInput("Give cron, or set on_new_data to true.", "/cron")
        return self


class SkippedRun(ResponseModel):
    due_at: datetime
    reason: SkipReason


class Schedule(ResponseModel):
    name: str
    cron: str | None
    on_new_data: bool = False
    timezone: str
    job: AcceptedRequest
    skip_unchanged: bool
    paused: bool
    next_run_at: datetime | None
    """Null while paused, or without a `cron`."""
    last_skipped: SkippedRun | None
    created_at: datetime
    updated_at: datetime


class ScheduleList(ResponseModel):
    items: list[Schedule]


class ScheduleRun(Job):
    dataset_version: int | None
    previous_run: UUID | None = None
    """The last run before this one that gave an estimate."""
    change: float | None = None
    """This run's estimate minus that run's."""


class ScheduleRunPage(ResponseModel):
    items: list[ScheduleRun]
    next_cursor: str | None
