// A guess at the roles of a dataset's columns, from their names and profiles.

const TIME = /year|(^|[ _])date|day|week|month|quarter|period|time/i;
const PART_OF_YEAR = /^(month|quarter|week)$/i;
const UNIT = /(^|[ _])(id|fips)$|^(unit|store|shop|patient|geo|market|county|city|location)$/i;
const OUTCOME = /^(y|value)$|outcome|response|sales|revenue|orders/i;
const NO_OUTCOME = /(^|[ _])(id|code|fips|index|pair)$|^(year|month|week|day|unnamed.*)$|treat/i;
const START = /first.?treat|cohort|adopt|launch|rollout|start/i;
const REFERENCE = /^index[ _]|baseline|reference|start/i;
const TREATMENT = /treat|action|promo/i;
const CONTROL = /^(none|control|nothing|no|off|false|0)$/i;
const MOST_ACTIONS = 100;
// A table with a row a period and more numbers than this has a column a unit.
const MOST_CONTROLS = 5;

const named = (columns, pattern) => columns.find((column) => pattern.test(column.name));
const isNumber = (column) => ["integer", "number"].includes(column.kind);
const isFlag = (column) => column.kind === "boolean" || (column.distinct === 2 && column.minimum === 0 && column.maximum === 1);
const without = (columns, ...taken) => columns.filter((column) => !taken.includes(column));

// One column, or a year and its part.
function guessTime(columns) {
  const candidates = columns.filter((column) => !START.test(column.name));
  const integers = candidates.filter((column) => column.kind === "integer").toSorted((a, b) => a.distinct - b.distinct);
  const dates = candidates.find((column) => column.kind === "time");
  const [year, part] = [named(integers, /^year$/i), named(candidates, PART_OF_YEAR)];
  if (!dates && year && part?.distinct <= 53) return [year, part];
  const years = integers.find((column) => column.minimum > 1800 && column.maximum < 2200);
  return [dates ?? named(candidates, TIME) ?? named(columns, /^t$/i) ?? columns.find((column) => column.kind === "time") ?? years ?? integers[0]].filter(Boolean);
}

function guessUnit(columns, periods, rows) {
  const labels = columns.filter((column) => ["text", "integer"].includes(column.kind) && column.distinct < rows);
  // The right column gives every unit and period about one row.
  const misfit = (column) => Math.abs(Math.log((column.distinct * periods) / rows));
  const ranked = labels.toSorted((a, b) => misfit(a) - misfit(b));
  const enough = ranked.filter((column) => !column.missing && column.distinct * periods >= rows);
  const isText = (column) => column.kind === "text";
  return named(enough, UNIT) ?? labels.find((column) => isText(column) && enough.includes(column)) ?? named(ranked, UNIT) ?? ranked.find(isText) ?? ranked[0];
}

function guessTreatment(columns, task) {
  if (task === "plan") return undefined;
  if (task !== "sequences") {
    const flags = columns.filter(isFlag);
    return named(flags, TREATMENT) ?? (flags.length === 1 ? flags[0] : undefined);
  }
  const few = columns.filter((column) => column.kind !== "number" && column.distinct <= MOST_ACTIONS);
  return named(few, TREATMENT) ?? few.toSorted((a, b) => a.distinct - b.distinct)[0];
}

export const guessControl = ({ examples }) => examples.find((action) => CONTROL.test(action)) ?? examples[0];

export function guessPanel({ profile, rows }, task) {
  if (profile.filter((column) => /^(FY ?)?\d/.test(column.name)).length > 3) {
    return { layout: "wide", unit: (profile.find((column) => column.kind === "text" && column.distinct > 1) ?? profile[0]).name };
  }
  const varying = profile.filter((column) => column.distinct > 1 || START.test(column.name));
  const times = guessTime(varying);
  const time = times.length > 1 ? times.map((column) => column.name) : times[0]?.name;
  const periods = times.reduce((product, column) => product * column.distinct, 1);
  const rest = without(varying, ...times);
  if (periods === rows && (task === "plan" || rest.filter(isNumber).length > 1 + MOST_CONTROLS)) return { layout: "wide", time };
  const unit = periods === rows ? undefined : guessUnit(rest, periods, rows);

  const others = without(rest, unit);
  const ofUnits = others.filter((column) => column.distinct <= (unit?.distinct ?? 0) && !isFlag(column));
  const start = task === "effect" ? named(ofUnits, START) : undefined;
  const reference = task === "individuals" ? named(ofUnits, REFERENCE) : undefined;
  const treatment = start ? undefined : guessTreatment(others, task);
  const numbers = without(others, start, reference, treatment).filter(isNumber);
  const measures = numbers.filter((column) => !NO_OUTCOME.test(column.name) && !isFlag(column));
  // Numbers before the period tend to be codes. A table that gives the treatment first tends to end with the outcome.
  const later = measures.filter((column) => profile.indexOf(column) > profile.indexOf(times[0]));
  const endsWithOutcome = treatment && profile.indexOf(treatment) < profile.indexOf(later[0]);
  const outcome = named(numbers, OUTCOME) ?? later.at(endsWithOutcome ? -1 : 0) ?? measures[0] ?? numbers[0];
  return {
    unit: unit?.name, time, outcome: outcome?.name, treatment: treatment?.name, first_treated: start?.name, index_time: reference?.name,
    covariates: task === "individuals" ? without(measures, outcome).map((column) => column.name) : undefined,
  };
}

// The columns that tell one row from another, so that a period that is sent again replaces itself.
export const keyOf = ({ unit, time, where }) => [...new Set([unit, time, Object.keys(where ?? {})].flat().filter(Boolean))];
