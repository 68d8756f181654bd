// A guess at the roles of a dataset's columns, from their names and profiles.

const TIME = /year|date|day|week|month|quarter|period|time/i;
const UNIT = /(^|[ _])(id|fips)$|^(unit|store|shop|patient|geo|market|county|city|location)$/i;
const OUTCOME = /^(y|value)$|outcome|response|sales|revenue|orders/i;
const NO_OUTCOME = /(^|[ _])(id|code|fips|index|pair)$|^unnamed|treat/i;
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

function guessUnit(columns, time, rows) {
  const labels = columns.filter((column) => ["text", "integer"].includes(column.kind) && column.distinct < rows);
  // The right column gives every unit and period about one row.
  const misfit = (column) => Math.abs(Math.log((column.distinct * (time?.distinct ?? 1)) / rows));
  const ranked = labels.toSorted((a, b) => misfit(a) - misfit(b));
  const enough = ranked.filter((column) => !column.missing && column.distinct * (time?.distinct ?? 1) >= rows);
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
  const times = varying.filter((column) => column.kind === "time" || TIME.test(column.name));
  const time = times.find((column) => column.kind === "time" && !START.test(column.name)) ?? times.find((column) => !START.test(column.name))
    ?? named(varying, /^t$/i) ?? times[0] ?? varying.filter((column) => column.kind === "integer").toSorted((a, b) => a.distinct - b.distinct)[0];
  const isOneRowAPeriod = time?.distinct === rows;
  if (isOneRowAPeriod && (task === "plan" || without(varying, time).filter(isNumber).length > 1 + MOST_CONTROLS)) return { layout: "wide", time: time.name };
  const unit = isOneRowAPeriod ? undefined : guessUnit(without(varying, time), time, rows);

  const others = without(varying, time, unit);
  const ofUnits = others.filter((column) => column.distinct <= (unit?.distinct ?? 0) && !isFlag(column));
  const start = task === "effect" ? named(ofUnits, START) : undefined;
  const reference = task === "individuals" ? named(ofUnits, REFERENCE) : undefined;
  const treatment = start ? undefined : guessTreatment(others, task);
  const numbers = without(others, start, reference, treatment).filter(isNumber);
  const measures = numbers.filter((column) => !NO_OUTCOME.test(column.name) && !TIME.test(column.name) && !isFlag(column));
  // A table that gives the treatment before its measurements tends to end with the outcome.
  const endsWithOutcome = treatment && profile.indexOf(treatment) < profile.indexOf(measures[0]);
  const outcome = named(numbers, OUTCOME) ?? measures.at(endsWithOutcome ? -1 : 0) ?? numbers[0];
  return {
    unit: unit?.name, time: time?.name, outcome: outcome?.name, treatment: treatment?.name, first_treated: start?.name, index_time: reference?.name,
    covariates: task === "individuals" ? without(measures, outcome).map((column) => column.name) : undefined,
  };
}

// The columns that tell one row from another, so that a period that is sent again replaces itself.
export const keyOf = ({ unit, time, where }) => [...new Set([unit, time, Object.keys(where ?? {})].flat().filter(Boolean))];
