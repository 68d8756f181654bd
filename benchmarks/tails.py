"""The smooth tail against the rank rule, on real panels with randomly chosen donors."""

import numpy as np

from benchmarks.corpus import corpus
from benchmarks.harness import argument_parser, print_table
from benchmarks.real_coverage import fitter_of, holds
from service.methods.auto import BlendOptions
from service.schemas.study import InferenceSpec
from simulations.factor_model import STUDY, treated_panel
from workers.context import Run
from workers.inference.assessment import assess
from workers.study.fitting import fit_panel

DONORS = (5, 12, 16, 25, 38)


def main() -> None:
    arguments = argument_parser(__doc__).parse_args()
    if not arguments.data:
        return
    fitter, random = fitter_of(BlendOptions()), np.random.default_rng(0)
    runs = [
        Run(STUDY.model_copy(update={"inference": inference}))
        for inference in (
            InferenceSpec(method="placebo", calibration="smooth"),
            InferenceSpec(method="placebo", calibration="rank"),
        )
    ]
    found: dict[tuple[str, int], list[list[float]]] = {}
    for panel in corpus(arguments.data):
        for donors in (count for count in DONORS if count < len(panel.outcomes)):
            for target in panel.by_size(40 if arguments.full else 15):
                others = random.permutation(np.delete(np.arange(len(panel.outcomes)), target))
                outcomes = panel.outcomes[np.append(target, others[:donors])]
                fitted = fit_panel(fitter, treated_panel(outcomes, [panel.pre_periods]))
                atts = [assess(fitted, run).att for run in runs]
                widths = [(att.upper or 0.0) - (att.lower or 0.0) for att in atts]
                for use in (panel.use, "all"):
                    row = [holds(atts[0]), holds(atts[1]), np.log(widths[0] / widths[1])]
                    found.setdefault((use, donors), []).append(row)
    rows = [
        [use, donors, len(jobs), f"{smooth:.1%}", f"{rank:.1%}", f"{np.exp(ratio):.2f}"]
        for (use, donors), jobs in sorted(found.items())
        for smooth, rank, ratio in [np.mean(jobs, axis=0)]
    ]
    header = ["Panels", "Donors", "Jobs", "Smooth tail held", "Rank held", "Width against rank"]
    print_table("One treated unit, at a level of 95%", header, rows)


if __name__ == "__main__":
    main()
