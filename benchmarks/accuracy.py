"""Every method's error where the truth is known: untreated units of real and simulated panels."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.stats import gmean

from benchmarks.corpus import corpus
from benchmarks.coverage import METHODS
from benchmarks.harness import argument_parser, print_table, verdict
from benchmarks.targeting import HORIZON, RUN, only_cohort, predict
from service.methods.auto import AutoOptions
from service.methods.cohort import CohortOptions
from service.schemas.base import Floats
from simulations.factor_model import treated_panel
from simulations.state_space import simulate_state_space
from simulations.tsc_generators import DESIGNS, simulate_tsc
from workers.cohorts.cohort import Cohort
from workers.estimators import registry

MOST_OF_SDID, MOST_OF_FIRST = 0.80, 1.05
COMPARED = {"auto": METHODS["auto"], "edition 1": AutoOptions(edition=1)} | METHODS
ON_CORPUS = ("auto", "edition 1", "kriging", "sdid")


class Source(NamedTuple):
    """A public panel, and the part of it that a placebo study uses."""

    name: str
    unit: str
    time: str
    outcome: str
    pre_periods: int
    treated: Sequence[str] = ()
    treatment: str | None = None
    """A column that marks the treated units, instead."""
    periods: int | None = None

    def untreated(self, folder: Path) -> Floats:
        table = pl.read_csv(folder / f"{self.name}.csv", infer_schema_length=None)
        table = table.filter(~pl.col(self.unit).cast(pl.String).is_in(self.treated))
        if self.treatment:
            table = table.filter(pl.col(self.treatment).max().over(self.unit) == 0)
        values = table.sort(self.unit, self.time)[self.outcome].cast(pl.Float64).to_numpy()
        return values.reshape(table[self.unit].n_unique(), -1)[:, : self.periods]


BASQUE_LEFT_OUT = ["Basque Country (Pais Vasco)", "Spain (Espana)"]
SEVEN = (
    Source("prop99", "state", "year", "cigsale", 19, ["California"]),
    Source("basque", "regionname", "year", "gdpcap", 15, BASQUE_LEFT_OUT),
    Source("germany", "country", "year", "gdp", 30, ["West Germany"]),
    Source("kansas", "state", "year_qtr", "lngdpcapita", 89, ["Kansas"]),
    Source("turnout", "abb", "year", "turnout", 14, treatment="policy_edr"),
    Source("geolift", "location", "date", "Y", 75, periods=90),
    Source("walmart", "store", "week", "sales", 120),
)
OTHERS = (
    Source("castle", "state", "year", "l_homicide", 8, treatment="post"),
    Source("prop99_1970_2015", "state", "year", "cigsale", 34, ["California"]),
)


def cohort_of(outcomes: Floats, pre_periods: int) -> Cohort:
    """The first unit as the target, as a job would present it to a method."""
    return only_cohort(treated_panel(outcomes, [pre_periods]))


def first_unit_rmse(options: CohortOptions, outcomes: Floats, pre_periods: int) -> float:
    fit = registry.COHORT_METHODS[options.method].fit(
        options, cohort_of(outcomes, pre_periods), RUN
    )
    misses = fit.prediction.counterfactual[0] - outcomes[0]
    return float(np.sqrt(np.mean(misses[pre_periods:] ** 2)))


def placebo_rmse(options: CohortOptions, outcomes: Floats, pre_periods: int) -> float:
    """Fit each unit from the others as a job of its own, and average the post-period RMSEs."""
    turns = (np.roll(outcomes, -unit, axis=0) for unit in range(len(outcomes)))
    return float(np.mean([first_unit_rmse(options, turn, pre_periods) for turn in turns]))


def panel_errors(outcomes: Floats, pre_periods: int, names: Sequence[str] = (*COMPARED,)) -> Floats:
    return np.array([placebo_rmse(COMPARED[name], outcomes, pre_periods) for name in names])


def generator_errors(design: str, binary: bool, draws: int) -> Floats:
    errors = np.zeros(len(COMPARED))
    for seed in range(draws):
        draw = simulate_tsc(np.random.default_rng(seed), design, binary=binary)
        paths = np.array([predict(options, draw) for options in COMPARED.values()])
        errors += np.sqrt(np.mean((paths - draw.outcome[0, -HORIZON:]) ** 2, axis=1)) / draws
    return errors


def state_space_errors(state_variance: float, noise_variance: float, draws: int) -> Floats:
    """38 units and 5 states over 100 periods, half of them before treatment."""
    errors = np.zeros(len(COMPARED))
    for seed in range(draws):
        rng = np.random.default_rng(seed)
        outcomes = simulate_state_space(rng, 38, 100, 5, state_variance, noise_variance)
        errors += [first_unit_rmse(options, outcomes, 50) / draws for options in COMPARED.values()]
    return errors


def other_studies(folder: Path) -> Iterator[tuple[str, Floats]]:
    """Two more panels, then the seven again, cut to their first two thirds."""
    for source in OTHERS:
        yield source.name, panel_errors(source.untreated(folder), source.pre_periods)
    for source in SEVEN:
        outcomes = source.untreated(folder)
        periods = 2 * outcomes.shape[1] // 3
        yield f"{source.name}, early", panel_errors(outcomes[:, :periods], 2 * periods // 3)


def report(title: str, studies: dict[str, Floats], names: Sequence[str] = (*COMPARED,)) -> Floats:
    """Returns the errors of auto, edition 1 and sdid, each (studies,)."""
    errors = np.array(list(studies.values()))
    autos, firsts, sdids = (errors[:, names.index(name)] for name in ("auto", "edition 1", "sdid"))
    table = np.delete(errors, names.index("sdid"), axis=1) / sdids[:, None]
    table = np.column_stack([table, autos / firsts])
    print_table(
        f"{title}: mean RMSE as a ratio to sdid's",
        ["Data", "sdid's RMSE", *(name for name in names if name != "sdid"), "auto / edition 1"],
        [
            *(
                [name, f"{error:,.5g}", *(f"{ratio:.2f}" for ratio in row)]
                for name, error, row in zip(studies, sdids, table, strict=True)
            ),
            ["Geometric mean", "", *(f"{mean:.3f}" for mean in gmean(table))],
        ],
    )
    return np.array([autos, firsts, sdids])


def real_ratios(folder: Path, full: bool) -> Iterator[tuple[str, float, float]]:
    seven = {each.name: panel_errors(each.untreated(folder), each.pre_periods) for each in SEVEN}
    autos, _, sdids = report("Placebo studies on seven panels", seven)
    yield "To sdid on the seven panels", gmean(autos / sdids), MOST_OF_SDID
    if not full:
        return
    report("Other panels and windows", dict(other_studies(folder)))
    for use in ("design", "check"):
        studies = {
            each.name: panel_errors(each.outcomes, each.pre_periods, ON_CORPUS)
            for each in corpus(folder)
            if each.use == use
        }
        autos, _, sdids = report(f"The corpus's {use} panels", studies, ON_CORPUS)
        if use == "design":
            yield "To sdid on the design panels", gmean(autos / sdids), MOST_OF_SDID


def main() -> None:
    arguments, ratios = argument_parser(__doc__).parse_args(), []
    if arguments.data:
        ratios += real_ratios(arguments.data, arguments.full)
    else:
        print("\nThe placebo studies on real panels need --data.")
    draws = 200 if arguments.full else 40
    generators = report(
        f"The TSC paper's generators, last {HORIZON} periods, {draws} draws",
        {
            design + (", binary" if binary else ""): generator_errors(design, binary, draws)
            for binary in (False, True)
            for design in DESIGNS
        },
    )
    state_spaces = report(
        f"State-space panels, {draws // 4} draws",
        {
            f"Q = {q}, R = {r}": state_space_errors(q, r, draws // 4)
            for q in (0.01, 0.1)
            for r in (0.01, 1.0)
        },
    )
    autos, firsts, _ = np.hstack([generators, state_spaces])
    ratios.append(("To edition 1 on the worst simulation", (autos / firsts).max(), MOST_OF_FIRST))
    print_table(
        "auto's error as a ratio",
        ["Measure", "Measured", "At most", "Verdict"],
        [[name, f"{ratio:.3f}", most, verdict(ratio <= most)] for name, ratio, most in ratios],
    )


if __name__ == "__main__":
    main()
