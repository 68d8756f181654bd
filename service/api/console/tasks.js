// The four things that the console does. `sections` are the few fields that a task shows, as a
// pointer with a label and help. `unused` are the fields of the panel and the inference that it cannot take.

const ROLES = {
  "/panel/unit": ["Units", "Such as cities, stores or patients."],
  "/panel/time": ["Periods", "Such as days or years."],
  "/panel/outcome": ["Outcome", "What the treatment should move."],
};
const LEVEL = { "/inference/level": ["Confidence level", "Of the intervals, such as 90 or 95."] };
const OF_COHORTS = ["last_treated", "cooldown", "comparison", "cluster", "weights", "group", "spend", "anticipation", "horizon", "band", "basis", "checks"];

// The ways to say who was treated when: the choice's wording, and its field's.
export const SOURCES = {
  treated: ["I name them", "Treated units", "Each with its first treated period. You can paste several rows from a spreadsheet."],
  first_treated: ["A column has each unit's start, as in a rollout", "Column of starts", "It is empty for a unit that is never treated."],
  treatment: ["A column marks the treated rows", "Column of treatment", "With 0 and 1, or yes and no. It may go on and off."],
};

export const TASKS = {
  effect: {
    title: "Measure an effect",
    about: "Something changed in some places, or in one series, from a known date. What would have happened without it?",
    example: { file: "auto.json", name: "California's tobacco tax", about: "cigarette sales in 39 US states, around California's tax of 1989." },
    unused: ["index_time"],
    sections: ({ panel }) => ({
      "Which column is which?": {
        ...ROLES,
        "/panel/unit": ["Units", "Such as cities. Not set for a single series."],
        ...(isSeries(panel) && { "/panel/covariates": ["Controls", "Other series, which the treatment did not reach. There may be none."] }),
      },
      "Who was treated, and when?": {
        "/panel/last_treated": ["Last treated period", "Only if the treatment has ended."],
        ...(panel.last_treated && { "/panel/cooldown": ["Cool-down", "For how many more periods the effect may last."] }),
        "/panel/spend": ["Extra spending", "Optional: a number or a column. It gives the return on spend."],
        ...LEVEL,
      },
    }),
  },
  plan: {
    title: "Plan an experiment",
    about: "You have the history of some markets. Which should you treat, and for how long? Then follow the experiment night by night.",
    example: { file: "plan.json", name: "Summer campaign", about: "simulated daily orders in 40 cities." },
    method: "plan",
    unused: [...OF_COHORTS, ...Object.keys(SOURCES), "index_time", "covariates", "transform", "donors"],
    sections: () => ({
      "Which column is which?": { ...ROLES, "/panel/unit": ["Markets", "Such as cities or stores."] },
      "What can you test?": {
        "/estimator/duration": ["Duration", "In periods, such as 14, or 14, 28 to compare two."],
        "/estimator/markets": ["Markets to treat", "How many, such as 2, or 2, 3 to compare two sizes."],
        "/estimator/share": ["Share of the volume", "Optional: the least and the most to treat, such as 5%, 20%."],
        ...LEVEL,
        "/estimator/never_treat": ["Never treat", "These markets still serve for comparison."],
      },
    }),
  },
  sequences: {
    title: "Compare sequences of actions",
    about: "Hundreds of units took one of several actions in each period. Which sequence of actions does best?",
    example: { file: "blips.json", name: "Coupons and displays", about: "simulated weekly sales of 700 stores, under coupons and displays." },
    method: "blips",
    unused: [...OF_COHORTS, "treated", "first_treated", "index_time"],
    sections: () => ({
      "Which column is which?": {
        ...ROLES,
        "/panel/treatment": ["Actions", "What each unit did in each period."],
        "/estimator/control": ["Control action", "The one that means doing nothing."],
      },
      "What do you want to compare?": {
        "/estimator/sequences": ["Sequences", "Without any, each action is compared as if taken throughout."],
        "/estimator/best": ["Find each unit's best sequence", ""],
      },
    }),
  },
  individuals: {
    title: "Find individual effects",
    about: "Hundreds of people were measured at uneven times, and some were treated. What did it do for each of them?",
    example: { file: "synctwin.json", name: "Statins and LDL", about: "simulated cholesterol of 340 patients, 40 of whom start a statin." },
    method: "synctwin",
    unused: OF_COHORTS,
    sections: () => ({
      "Which column is which?": {
        ...ROLES,
        "/panel/treatment": ["Treatment", "It is 1 from a unit's start."],
        "/panel/index_time": ["Reference time", "When each control would have started. Not needed if all treated units start together."],
        "/panel/covariates": ["Other measurements", "They help to find each unit's twin."],
      },
    }),
  },
};

export const isSeries = (panel) => !panel.unit && panel.layout !== "wide";

// With from_job, the method `plan` measures the effect of its experiment.
export const isPlan = ({ estimator }) => estimator.method === "plan" && !estimator.from_job;
export const isExperiment = ({ estimator }) => estimator.method === "plan" && Boolean(estimator.from_job);
export const taskOf = (request) => (!isExperiment(request) && Object.keys(TASKS).find((name) => TASKS[name].method === request.estimator.method)) || "effect";

export const titleOf = (request) =>
  request.labels?.name || `${isPlan(request) ? "Plan for" : "Effect on"} ${request.panel.outcome ?? "the outcome"} in ${request.data.dataset ?? "inline rows"}`;
