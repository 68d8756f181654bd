"""Intervals that take a method's own variances for the truth: `inference.method: model`."""

from dataclasses import dataclass, replace

import numpy as np

from service.schemas.base import Floats
from workers.inference.calibration import Margins, normal_margins
from workers.inference.contrasts import Contrasts
from workers.inference.paths import CohortPaths, row_means
from workers.inference.units import Bands


@dataclass(frozen=True)
class Model:
    """The sum of the deviations bounds the deviation of a sum, whatever the correlations."""

    level: float

    def name_for(self, contrasts: Contrasts) -> None:
        return None

    def bands(self, cohort: CohortPaths) -> Bands:
        (observed, path, _), deviation = cohort.treated, _deviation(cohort)
        cells = normal_margins(observed, deviation, self.level, centre=path)
        mean_deviation = row_means(deviation, cohort.seen & cohort.is_post)
        return Bands(cohort, cells, normal_margins(cohort.mean_effects, mean_deviation, self.level))

    def margins(self, contrasts: Contrasts, value: Floats) -> Margins:
        sizes = replace(contrasts, weights=[np.abs(each) for each in contrasts.weights])
        deviation = sizes.divided(sizes.total(_deviation))
        return normal_margins(value, np.where(deviation > 0, deviation, np.nan), self.level)


def _deviation(cohort: CohortPaths) -> Floats:
    return np.sqrt(cohort.treated.variance + cohort.resolution**2)
