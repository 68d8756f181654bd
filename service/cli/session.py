"""One job from start to end: reach a service, upload, submit, watch, print, and clean up."""

import json
import re
import secrets
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module
from pathlib import Path

import elsewise
from elsewise._calls import Body
from elsewise._frames import body_of
from service.cli.explaining import connect, errors_explained
from service.cli.failures import Exit, Failure
from service.cli.flag_names import explained, in_flags
from service.cli.outputs import Output, save
from service.cli.request import Document
from service.cli.signals import Stopped, StopSignals
from service.cli.terminal import ShowProgress, progress_bar, tell
from service.embedded.throwaway import throwaway_stack

STARTING = (
    "Starting a throwaway service. "
    "The first start on a machine compiles the method, which takes some seconds more."
)
# A job outlives a restart of the service, so its watcher should too.
_OUTAGE_SECONDS = 60
# For the first call and for cleaning up: a wrong address or Ctrl-C must not cost a minute.
_BRIEF_SECONDS = 2


@dataclass(frozen=True)
class Upload:
    file: Path
    read_options: Document = field(default_factory=dict)
    keep_as: str | None = None
    """Without a name, the dataset is deleted once the job has ended."""
    new_version: bool = False


@dataclass(frozen=True)
class Task:
    request: Document
    upload: Upload | None
    outputs: list[Output]
    as_json: bool = False
    url: str | None = None
    """None for a throwaway stack."""
    key: str | None = None
    credit: str | None = None
    """Where the data come from."""


def short_name(text: str) -> str:
    """Fit for the name of a dataset or of a file."""
    return re.sub(r"[^A-Za-z0-9_]+", "-", text)[:60].strip("-") or "data"


def _without_password(url: str) -> str:
    return re.sub(r"(?<=//)[^/]*@|/*([?#].*)?$", "", url)


def carry_out(task: Task) -> None:
    with StopSignals() as signals, ExitStack() as cleanup:
        try:
            with progress_bar() as show, errors_explained(bool(task.key)):
                session = _Session(task, signals, cleanup, show)
                data = {"data": session.upload(task.upload)} if task.upload else {}
                result = session.finish(task.request | data)
                written, faults = session.write(result, task.outputs)
            try:
                _print(task, result, written)
            except OSError as error:
                with suppress(OSError):
                    sys.stdout.close()  # Or Python would fail to flush it again at its exit.
                fault = f"Cannot write to standard output: {error.strerror}."
                faults.append(Failure(Exit.LOCAL, fault))
        finally:
            with signals.put_off():
                cleanup.close()
    if faults:
        raise Failure(faults[0].code, *(line for fault in faults for line in fault.lines))


def _check_while_starting(task: Task) -> None:
    """A throwaway stack is of this release, so a mistyped option need not wait for it."""
    from service.methods.jobs import JobRequest
    from service.schemas.problems import InvalidInput
    from service.schemas.validation import validated

    data = {"data": {"dataset": "data"}} if task.upload else {}
    try:
        validated(JobRequest, task.request | data)
    except InvalidInput as invalid:
        raise Failure(Exit.REFUSED, *explained(invalid.problem().model_dump())) from None
    tell(STARTING)


class _Session:
    def __init__(
        self, task: Task, signals: StopSignals, cleanup: ExitStack, show: ShowProgress
    ) -> None:
        self._signals, self._cleanup, self._show = signals, cleanup, show
        self._is_shared = task.url is not None
        self._draws = not self._is_shared and any(each.link == "report" for each in task.outputs)
        show("starting")
        url = task.url
        if url is None:
            url = cleanup.enter_context(throwaway_stack(partial(_check_while_starting, task)))
        key = task.key if self._is_shared else None
        # A throwaway service holds its port while it restarts a role, so its silence is final.
        patience = _OUTAGE_SECONDS if self._is_shared else 1
        self._hasty = cleanup.enter_context(connect(url, key, _BRIEF_SECONDS))
        self._patient = cleanup.enter_context(connect(url, key, patience))
        self._url = _without_password(url)
        if self._is_shared:
            _has_dataset(self._hasty, "any")  # Tries the address and the key.

    def _answer_awaited(self) -> AbstractContextManager[None]:
        """What a shared service is making cannot be undone until it answers. A second signal
        stops the command all the same."""
        return self._signals.put_off(up_to=1 if self._is_shared else 0)

    def upload(self, upload: Upload) -> Document:
        """Return the request's `data`."""
        name = self._dataset_name(upload)
        body, _ = body_of(upload.file)
        with ExitStack() as once_sent:

            def chunks() -> Iterator[bytes]:
                once_sent.close()  # A repeat can be stopped at once, like the first try.
                sent = 0
                try:
                    for chunk in body.chunks():
                        yield chunk
                        self._show("uploading", sent := sent + len(chunk), body.size)
                except elsewise.InvalidInput as changed:
                    raise Failure(Exit.REFUSED, str(changed)) from None
                once_sent.enter_context(self._answer_awaited())
                self._show("reading the file")

            datasets = self._patient.datasets
            keep = datasets.upload if upload.new_version else datasets._upload_new
            send = keep if upload.keep_as else datasets._upload_temporary
            try:
                dataset = send(name, Body(chunks, body.size), **upload.read_options)
            except elsewise.Conflict:
                raise self._name_in_use(name) from None
        for note in dataset.notes:
            tell(f"Note: {in_flags(note)}")
        return {"dataset": name, "version": dataset.version}

    def _dataset_name(self, upload: Upload) -> str:
        """Schedules follow a dataset's latest version, so a name in use is never taken unasked."""
        if not self._is_shared:
            return short_name(upload.file.stem)
        name = upload.keep_as or f"{short_name(upload.file.stem)}-run-{secrets.token_hex(6)}"
        if upload.keep_as is None:
            self._cleanup.callback(self._remove_dataset, name)
        elif not upload.new_version and _has_dataset(self._patient, name):
            raise self._name_in_use(name)  # Spares a long upload, and guards older services.
        return name

    def _name_in_use(self, name: str) -> Failure:
        return Failure(
            Exit.REFUSED,
            f"--dataset: {self._url} already has a dataset '{name}'. Leave out FILE to "
            "use it, add --new-version to make FILE its latest version, or name another.",
        )

    def _remove_dataset(self, name: str) -> None:
        if not _undone(lambda: self._hasty.datasets.delete(name)):
            tell(f"The dataset '{name}' may be left on the service. It will expire by itself.")

    def finish(self, request: Document) -> elsewise.Result:
        """A signal cancels the job; a lost connection does not."""
        job = None
        try:
            self._show("checking the request")
            with self._answer_awaited():
                job = self._patient.jobs.submit(request)
            if self._is_shared:
                tell(f"Job: {self._url}/v1/jobs/{job.id}")
            self._show_progress(job)
            if self._draws:
                import_module("service.cli.drawing")  # Matplotlib loads while the job runs.
            job = self._patient.jobs.wait(job, self._show_progress)
        except Stopped:
            if job and self._is_shared:
                is_canceled = _undone(partial(self._hasty.jobs.cancel, job))
                tell("Canceled the job." if is_canceled else "Could not cancel the job.")
            raise
        self._show("fetching the result")
        return self._patient.jobs.result(job, progress=False)

    def _show_progress(self, job: elsewise.Job) -> None:
        stage, total = job.progress["stage"], job.progress["total"]
        stage = "waiting for a worker" if stage == "queued" else stage.replace("_", " ")
        self._show(stage, job.progress["done"], total if total > 1 else 0)

    def write(
        self, result: elsewise.Result, outputs: list[Output]
    ) -> tuple[list[str], list[Failure]]:
        """A line for each file that was written, and the faults, which must not cost the result."""
        written, faults = [], []
        for output in outputs:
            self._show(f"writing {output.path.name}")
            try:
                with errors_explained(has_key=True):
                    content = self._content(result, output)
                path, fault = save(output, content)
            except Failure as failure:
                faults.append(Failure(failure.code, f"{output.title} not written.", *failure.lines))
                continue
            written.append(f"{output.title}: {path}")
            if fault and output.flag:
                faults.append(Failure(Exit.LOCAL, f"{output.flag}: {fault} It is at {path}."))
            elif fault:
                tell(f"{fault} It goes to the temporary folder instead.")
        return written, faults

    def _content(self, result: elsewise.Result, output: Output) -> bytes:
        if output.link != "report":
            return self._patient.jobs.csv(result.job)
        if self._is_shared:
            return self._patient.jobs.report(result.job)
        from service.cli.drawing import drawn

        return drawn(result.job.raw, result.raw)


def _has_dataset(client: elsewise.Client, name: str) -> bool:
    with suppress(elsewise.NotFound):
        return bool(client.datasets.get(name))
    return False


def _undone(undo: Callable[[], object]) -> bool:
    try:
        undo()
    except elsewise.ElsewiseError as error:
        return isinstance(error, elsewise.NotFound)
    return True


def _print(task: Task, result: elsewise.Result, written: list[str]) -> None:
    if task.as_json:
        print(json.dumps(result.raw), flush=True)  # Escaped to ASCII, so safe on any terminal.
        for line in written:
            tell(line)
    else:
        from service.cli.next_command import next_command
        from service.cli.summary import print_summary

        if result.raw["kind"] == "plan" and not task.credit:  # A demo has no experiment to follow.
            url = task.url and _without_password(task.url)
            reading = task.upload.read_options if task.upload else {}
            written = [*written, *next_command(result.raw, result.job.raw, url, reading)]
        print_summary(result.raw, result.job.request, task.credit, written)
