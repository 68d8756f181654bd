"""What the service needs to know about a method without loading it."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Generic, Literal, TypeVar
from uuid import UUID

from service.methods.job_data import JobData
from service.panels.records import Records
from service.schemas.base import RequestModel
from service.schemas.panel import PanelSpec
from service.schemas.results.common import LearnedParameters
from service.schemas.study import InferenceMethod, Study

Queue = Literal["short", "long", "gpu"]
Prepared = TypeVar("Prepared")


class MethodOptions(RequestModel, Generic[Prepared]):
    """A method's options. Subclasses narrow `method` to a literal that selects them."""

    use_when: ClassVar[str]
    needs: ClassVar[str]
    """The data that the method needs, with its minimum size."""
    inference_methods: ClassVar[tuple[InferenceMethod, ...]] = ("placebo", "none")
    """The first is the default."""
    parameters_type: ClassVar[type[LearnedParameters]]
    reuse_options: ClassVar[frozenset[str]] = frozenset()
    """Options that may be set beside `from_job`. The others are the earlier job's."""
    question_options: ClassVar[frozenset[str]] = frozenset()
    """Those of them that each job is expected to set anew. The rest draw `settings_differ`."""
    keeps_scale: ClassVar[bool] = False
    """Whether `from_job` refuses the outcome on another scale."""

    method: str
    from_job: UUID | None = None
    """Apply this earlier job's learned parameters instead of fitting again."""

    def __class_getitem__(cls, _: Any) -> Any:
        """`Prepared` is for mypy alone. A model for each would slow every process's start."""
        return cls

    def read_records(self, panel: PanelSpec, read: Callable[[PanelSpec], Records]) -> Records:
        """The records for `prepare`. A method whose options name columns adds them here."""
        return read(panel)

    @abstractmethod
    def prepare(self, records: Records, study: Study, learned: Any) -> Prepared:
        """Shape the records for this method, raising InvalidInput for all that it cannot use.

        The API calls this to refuse a request, and the worker again to run it. `learned` is a
        `parameters_type` with `from_job`, else None. Records are shared: never write to them.
        """

    def prepare_job(self, records: Records, study: Study, learned: Any, job: JobData) -> Prepared:
        """As `prepare`, for a method that also draws on the data of earlier jobs."""
        return self.prepare(records, study, learned)

    @abstractmethod
    def queue(self, prepared: Prepared, study: Study) -> Queue:
        """`short` only if the job should take at most about two seconds of one core."""
