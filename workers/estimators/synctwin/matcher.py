"""From summaries to counterfactuals: twins, their correction, and the placebos that judge both."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from service.methods.synctwin import MOST_JUDGES, SyncTwinOptions
from service.panels.histories.building import Histories
from service.schemas.base import Floats, Ints
from service.schemas.results.synctwin import Correction
from workers.context import Run
from workers.estimators.synctwin.correction import Corrector
from workers.estimators.synctwin.intervals import Calibration
from workers.estimators.synctwin.paths import TwinPaths, trace_twins
from workers.kernels.synctwin.matching import exact_twins, gumbel_twins
from workers.kernels.synctwin.training import Device


@dataclass(frozen=True)
class Pool:
    """Donors, with all that is learned from them before any unit is matched."""

    matcher: "Matcher"
    donors: Ints
    calibration: Calibration
    corrector: Corrector | None = None
    correction: Correction | None = None

    def match(self, stage: str, targets: Ints) -> TwinPaths:
        paths = self.matcher.paths(stage, targets, self.donors)
        if self.corrector and self.correction:
            return self.corrector.correct(paths, self.correction.residual_weight)
        return paths


@dataclass(frozen=True)
class Matcher:
    options: SyncTwinOptions
    histories: Histories
    run: Run
    summaries: Floats
    device: Device

    def pool(self, donors: Ints, unseen: Ints) -> Pool:
        """The `unseen` among the donors did not shape the encoder."""
        inference = self.run.study.inference
        sample = np.random.default_rng(self.run.study.seed).permutation(unseen)

        @cache
        def held_out(count: int) -> TwinPaths | None:
            return self.paths("placebos", np.sort(sample[:count]), donors) if count else None

        count = 0 if inference.method == "none" else min(inference.max_placebos, len(sample))
        placebos = held_out(count)
        if self.options.correction == "none":
            return Pool(self, donors, Calibration(placebos, inference.level))
        corrector = Corrector(self.histories, donors, self.run.monitor)
        judges = held_out(count := min(MOST_JUDGES, len(sample)))
        weight = corrector.residual_weight(judges) if judges else 0.0
        return Pool(
            self,
            donors,
            Calibration(placebos and corrector.correct(placebos, weight), inference.level),
            corrector,
            Correction(
                residual_weight=weight,
                held_out_controls=count,
                outcome_model=corrector.coefficients(),
            ),
        )

    def paths(self, stage: str, targets: Ints, donors: Ints) -> TwinPaths:
        monitor = self.run.monitor
        if self.options.matching == "exact":
            found = exact_twins(self.summaries, targets, donors)
        else:
            found = gumbel_twins(
                self.summaries,
                targets,
                donors,
                temperature=self.options.temperature,
                steps=self.options.matching_steps,
                rng=np.random.default_rng(self.run.study.seed),
                device=self.device,
                checkpoint=monitor.checkpoint,
            )
        monitor.progress(stage, 0, len(targets))
        twins = []
        for twin in found:
            twins.append(twin)
            monitor.progress(stage, len(twins), len(targets))
        return trace_twins(self.histories, targets, twins, monitor)
