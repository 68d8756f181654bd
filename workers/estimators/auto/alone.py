"""A method that edition 3 takes on its own, in the form of `auto`'s models and diagnostics."""

from dataclasses import replace

from service.methods.cohort import CohortOptions
from service.schemas.results.auto import AutoDiagnostics, AutoModel, MemberReport, StoredMember
from service.schemas.results.series import SeriesDiagnostics, SeriesModel
from workers.cohorts.cohort import Cohort, CohortFit
from workers.cohorts.method import CohortMethod, Fitter
from workers.context import Run
from workers.estimators import did, series

METHODS: dict[str, CohortMethod] = {"series": series, "did": did}


def fit(
    options: CohortOptions, cohort: Cohort, run: Run, earlier: AutoModel | None = None
) -> CohortFit:
    name = options.method
    stored = None if earlier is None else earlier.series or earlier.models[name]
    found = Fitter(METHODS[name], options, run).fit(cohort, stored)

    def model() -> AutoModel:
        shifts, own = [0.0] * len(cohort.targets), found.model()
        members = [StoredMember(method=name, shifted=False, weight=1, shifts=shifts)]
        if isinstance(own, SeriesModel):
            return AutoModel(members=members, models={}, series=own)
        return AutoModel(members=members, models={name: own})

    def diagnostics() -> AutoDiagnostics:
        members, own = [MemberReport(method=name, shifted=False, weight=1)], found.diagnostics()
        return AutoDiagnostics(
            members=members, series=own if isinstance(own, SeriesDiagnostics) else None
        )

    return replace(found, model=model, diagnostics=diagnostics)
