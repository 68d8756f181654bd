"""From summaries to counterfactuals: twins, their correction, and the placebos that judge both."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from service.methods.synctwin import SyncTwinOptions
from service.panels.histories.building import Histories
from service.schemas.base import Floats, Ints
from service.schemas.results.synctwin import Correction
from workers.context import Run
from workers.estimators.synctwin.correction import Corrector
from workers.estimators.synctwin.intervals import Calibration
from workers.estimators.synctwin.paths import TwinPaths, trace_twins
from workers.kernels.synctwin.matching import exact_twins, gumbel_twins
from workers.kernels.synctwin.training import Device

MOST_HELD_OUT = 200
"""So many choose the correction's g, whatever the inference, which must not move an estimate."""


class Matched(NamedTuple):
    paths: TwinPaths
    calibration: Calibration
    correction: Correction | None = None
    extrapolated: Ints = np.empty(0, np.int64)
    """The targets that lie too far from the donors for the outcome model."""


@dataclass(frozen=True)
class Matcher:
    options: SyncTwinOptions
    histories: Histories
    run: Run
    summaries: Floats
    device: Device

    def match(self, stage: str, targets: Ints, donors: Ints, unseen: Ints) -> Matched:
        """Match the targets to donors, of which the `unseen` did not shape the encoder."""
        inference = self.run.study.inference
        paths = self._paths(stage, targets, donors)
        sample = np.random.default_rng(self.run.study.seed).permutation(unseen)

        @cache
        def held_out(count: int) -> TwinPaths | None:
            return self._paths("placebos", np.sort(sample[:count]), donors) if count else None

        count = 0 if inference.method == "none" else min(inference.max_placebos, len(sample))
        placebos = held_out(count)
        if self.options.correction == "none":
            return Matched(paths, Calibration(placebos, inference.level))
        corrector = Corrector(self.histories, donors, self.run.monitor)
        judges = held_out(count := min(MOST_HELD_OUT, len(sample)))
        weight = corrector.residual_weight(judges) if judges else 0.0
        return Matched(
            corrector.correct(paths, weight),
            Calibration(placebos and corrector.correct(placebos, weight), inference.level),
            Correction(
                residual_weight=weight,
                held_out_controls=count,
                outcome_model=corrector.coefficients(),
            ),
            corrector.extrapolated(targets),
        )

    def _paths(self, stage: str, targets: Ints, donors: Ints) -> TwinPaths:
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
