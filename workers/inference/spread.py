"""The basis `units`: the spread among many treated units tells a contrast's error."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr, stdtrit

from service.methods.bases import LEAST_CLUSTERS
from service.schemas.base import Floats
from service.schemas.study import BasisName
from workers.context import Run
from workers.inference.calibration import Margins, StudentMargins, agreeing_margins
from workers.inference.contrasts import Contrasts
from workers.inference.donors import Donors
from workers.inference.influences import Influences
from workers.inference.paths import CohortPaths
from workers.inference.units import Bands


@dataclass(frozen=True)
class Units:
    """Student's t on the clusters' influences. What has too few clusters is left to placebos."""

    run: Run

    def name_for(self, contrasts: Contrasts) -> BasisName:
        return "units" if Influences(contrasts).treated_clusters[-1, -1] > 1 else "donors"

    def bands(self, cohort: CohortPaths) -> Bands:
        return Donors(self.run).bands(cohort)

    def margins(self, contrasts: Contrasts, value: Floats) -> Margins:
        influences, cohorts = Influences(contrasts), contrasts.cohorts
        error, freedom = influences.spread()
        level, resolution = self.run.study.inference.level, max(c.resolution for c in cohorts)
        tests = np.ones(value.shape)
        if contrasts.jointly is not None:  # Bonferroni's correction.
            tests[contrasts.jointly] = max((contrasts.jointly & np.isfinite(value)).sum(), 1)
        half_width = -stdtrit(freedom, (1 - level) / 2 / tests) * error + resolution
        scores = np.maximum(np.abs(value) - resolution, 0.0) / (error + 1e-6 * resolution)
        p_value = np.minimum(2 * tests * stdtr(freedom, -scores), 1.0)
        own = agreeing_margins(value, half_width, level, p_value)

        clusters = np.unique(np.concatenate([cohort.traits.clusters for cohort in cohorts]))
        few = influences.treated_clusters < np.clip(len(clusters), 2, LEAST_CLUSTERS)
        few &= np.isfinite(value)
        if few.any():
            placebos = Donors(self.run).margins(contrasts, value)
            # Placebos stand in for units that are assigned one by one.
            few &= ~influences.shares_clusters & (np.isnan(error) | (placebos.level >= level))
            own = Margins(*np.where(few, placebos, own))
        return StudentMargins.of(own, np.where(few, np.nan, error))
