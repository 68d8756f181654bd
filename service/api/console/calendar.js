// Counts on from a plan's periods, to the first and the last period of its experiment.

const DAY = 86_400_000;
const NOUNS = { days: { 1: "day", 7: "week" }, weeks: { 1: "week" }, quarters: { 1: "quarter" }, months: { 1: "month", 3: "quarter", 12: "year" } };

const dateAt = (days) => new Date(days * DAY).toISOString().slice(0, 10);
const monthAt = (months, like) => `${Math.floor(months / 12)}-${String((months % 12) + 1).padStart(2, "0")}${like.slice(7)}`;
// An ISO week belongs to the year of its Thursday, and the days since 1970 count from a Thursday.
const firstWeekOf = (year) => Math.ceil(Date.UTC(year, 0) / DAY / 7);
function weekAt(weeks) {
  const year = dateAt(7 * weeks).slice(0, 4);
  return `${year}-W${String(weeks - firstWeekOf(year) + 1).padStart(2, "0")}`;
}
// Each way to count: a label's place, and the label at a place.
const SCALES = {
  numbers: [Number, (place) => place],
  months: [(label) => (/^\d{4}-\d\d(-01)?$/.test(label) ? 12 * label.slice(0, 4) + (label.slice(5, 7) - 1) : NaN), monthAt],
  quarters: [(label) => (/^\d{4}-Q\d$/.test(label) ? 4 * label.slice(0, 4) + (label[6] - 1) : NaN), (place) => `${Math.floor(place / 4)}-Q${(place % 4) + 1}`],
  weeks: [(label) => (/^\d{4}-W\d\d$/.test(label) ? firstWeekOf(label.slice(0, 4)) + (label.slice(6) - 1) : NaN), weekAt],
  days: [(label) => (/^\d{4}-\d\d-\d\d$/.test(label) ? Date.parse(label) / DAY : NaN), dateAt],
};

// `after` and `end` give nothing where periods are unevenly spaced, as working days are.
export function calendarOf(periods, column) {
  const stepsBy = ([placeOf]) => new Set(periods.slice(1).map((label, at) => placeOf(label) - placeOf(periods[at])));
  const scale = Object.keys(SCALES).find((name) => stepsBy(SCALES[name]).size === 1 && !stepsBy(SCALES[name]).has(NaN));
  const [step] = scale ? stepsBy(SCALES[scale]) : [];
  function after(label, count) {
    const place = scale && label != null ? SCALES[scale][0](label) : NaN;
    return Number.isNaN(place) ? undefined : SCALES[scale][1](place + count * step, label);
  }
  function end(start, duration) {
    // A week may be summed from days, which must all be kept.
    const next = SCALES.days[0](after(start, duration));
    return Number.isNaN(next) ? after(start, duration - 1) : dateAt(next - 1);
  }
  const named = scale === "numbers" && step === 1 && /^(day|week|month|quarter|year)$/i.test(column) && column.toLowerCase();
  return { after, end, noun: NOUNS[scale]?.[step] ?? (named || "period") };
}
