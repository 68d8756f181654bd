// An experiment's life on one page. It is a plan, a schedule that runs the plan's test, and their dataset.

import { get, ONLY_IF_NEW, pathOf, send, write } from "./api.js";
import { calendarOf } from "./calendar.js";
import { Code, pythonCall } from "./code.js";
import { Fields, Form, FormError } from "./form.js";
import { html, useState } from "./preact.js";
import { Chart, Doubts, Report } from "./report.js";
import { Controls, Freshness, useSchedule } from "./schedule.js";
import { titleOf } from "./tasks.js";
import { Alert, capital, Fold, listed, number, percent, slug, Table, useAction, useLoad } from "./ui.js";
import { AddRows } from "./upload.js";

const STAGES = ["Plan", "Experiment", "Final report"];
const TEXT = { type: "string" };
const START_SCHEMA = { properties: { start: TEXT, end: TEXT, looks: { type: "boolean" } } };

const Stages = ({ at }) => html`<ol class="stages">${STAGES.map((stage) => html`<li aria-current=${stage === at ? "step" : null}>${stage}</li>`)}</ol>`;
const lasting = (periods, { noun }) => `${periods} ${noun}${periods === 1 ? "" : "s"}`;
const fileName = (plan) => slug(titleOf(plan.request)) || "experiment";
const PlanReport = ({ plan }) => html`<${Report} path=${pathOf("jobs", plan.id)} name="${fileName(plan)}-plan" />`;

// Without the `name` of a schedule, it takes the first that reuses the plan.
export function Experiment({ plan, name }) {
  const { data, error, reload } = useLoad(() => Promise.all([get(`${pathOf("jobs", plan.id)}/result`), get("v1/schedules")]));
  if (!data) return html`<${Alert}>${error}<//>`;
  const [result, { items }] = data;
  const schedule = items.find((each) => each.job.estimator.from_job === plan.id && (!name || each.name === name));
  const calendar = calendarOf(result.designs[0].paths.time, plan.request.panel.time);
  const onUndone = () => (name ? (location.hash = `#/jobs/${plan.id}`) : reload());
  if (schedule) return html`<${Started} ...${{ plan, calendar, onUndone }} name=${schedule.name} />`;
  return html`
    <${Stages} at="Plan" />
    <${Doubts} result=${result} />
    <${Start} ...${{ plan, result, calendar }} onStarted=${reload} />
    <${PlanReport} plan=${plan} />`;
}

function Start({ plan, result: { designs, power, budget, diagnostics }, calendar, onStarted }) {
  const recommended = designs.find((each) => each.detectable_lift === plan.summary.estimate);
  const [design, setDesign] = useState(recommended);
  const [request, setRequest] = useState({ start: calendar.after(diagnostics.last_period, 1), looks: true });
  const { panel, data, labels } = plan.request;
  const plannedEnd = calendar.end(request.start, design.duration);
  const job = {
    data: { dataset: data.dataset },
    // Rows that come after the end must not thin out the effect.
    panel: { ...panel, end: plannedEnd ?? request.end, treated: Object.fromEntries(design.units.map((unit) => [unit, request.start])) },
    estimator: { from_job: plan.id },
    inference: { horizon: request.looks ? design.duration : undefined },
    labels: { ...labels, duration: String(design.duration) },
  };
  const name = `${fileName(plan).toLowerCase()}-${plan.id.slice(0, 8)}`;
  const path = pathOf("schedules", name);
  async function submit() {
    if (!request.start) throw new Error(`Give the first treated ${calendar.noun}.`);
    await write("PUT", path, { on_new_data: true, job }, ONLY_IF_NEW);
    // The dataset may hold treated periods already.
    const { version } = await get(pathOf("datasets", data.dataset));
    if (version !== data.version || panel.end) await write("POST", `${path}/runs`);
    onStarted();
  }
  const costs = designs[0].investment != null;
  const rows = designs.map((each) => [
    html`<label><input type="radio" name="design" checked=${each === design} onChange=${() => setDesign(each)} /> ${listed(each.units)}${each === recommended && " (recommended)"}</label>`,
    lasting(each.duration, calendar), percent(each.detectable_lift), percent(each.share),
    ...(costs ? [number(each.investment) + (budget && each.investment > budget ? ", over budget" : "")] : []),
  ]);
  const fields = {
    "/start": [`First treated ${calendar.noun}`, `The plan's history ends with ${diagnostics.last_period}.${plannedEnd ? ` The experiment then ends with ${plannedEnd}.` : ""}`],
    ...(!plannedEnd && { "/end": [`Last treated ${calendar.noun}`, "Later rows are left out."] }),
    "/looks": ["Look at the results", "Looking early lets you stop early, and makes the final interval a little wider."],
  };
  const hints = { looks: { isNeeded: true, words: { true: `every ${calendar.noun}`, false: "only at the end" } } };
  return html`<${Form} ...${{ request, setRequest, submit, hints }} schema=${START_SCHEMA}>
    <${Table} headings=${["Markets to treat", "Duration", `Lift found ${percent(power)} of the time`, "Share of the volume", ...(costs ? ["Investment"] : [])]} rows=${rows} />
    <${Fields} fields=${fields} />
    <${FormError} />
    <div class="row"><button class="primary">Start this design</button><a href="#/datasets/${data.dataset}?job=${plan.id}">Plan again with changes</a></div>
    <${Code} method="PUT" path=${path} body=${{ on_new_data: true, job }} call=${pythonCall("schedules.save", [name, job], { on_new_data: true })} />
  <//>`;
}

function Started({ plan, name, calendar, onUndone }) {
  const { data: state, error, reload } = useSchedule(name);
  const [act, failure] = useAction();
  if (!state) return html`<${Alert}>${error}<//>`;
  const { path, schedule: { job }, dataset, shown } = state;
  const duration = job.inference.horizon ?? Number(job.labels.duration ?? 0);
  const undo = act(async () => {
    await send(path, { method: "DELETE" });
    onUndone();
  });
  return html`
    <${Progress} key=${shown?.id} ...${{ plan, job, duration, calendar }} run=${shown}><${Freshness} state=${state} /><${Alert}>${error}<//><//>
    <${AddRows} dataset=${dataset} panel=${job.panel} onAdded=${reload} />
    <${Controls} ...${{ state, reload }}><a href="#/schedules/${name}?runs">All runs</a><//>
    <${Fold} title="The plan's report"><${PlanReport} plan=${plan} /><//>
    <${Fold} title="Change the design or its start">
      <p>This deletes the schedule and goes back to the plan. The rows and the runs stay. Choose the markets and the start by what was really done, never by the results.</p>
      <button type="button" onClick=${undo}>Undo the start</button><${Alert}>${failure}<//>
    <//>`;
}

function Progress({ plan, job, run, duration, calendar, children }) {
  const path = run && pathOf("jobs", run.id);
  const { data: result, error } = useLoad(() => run && get(`${path}/result`));
  if (run && !result) return html`<${Alert}>${error}<//>`;
  const done = !run ? 0 : result.look?.number ?? result.units[0].state.filter((each) => each === "treated").length;
  const isOver = run && done >= duration;
  const [start] = Object.values(job.panel.treated ?? {});
  return html`
    <${Stages} at=${isOver ? "Final report" : "Experiment"} />
    <h2>${isOver ? `Finished after ${lasting(done, calendar)}` : run ? `${capital(calendar.noun)} ${done} of ${duration}` : `Waiting for the first ${calendar.noun}`}</h2>
    ${start != null && html`<p>The treated markets are ${listed(Object.keys(job.panel.treated))}, from ${start}${job.panel.end && ` to ${job.panel.end}`}. The plan's own test judges them.</p>`}
    ${!isOver && html`<progress aria-label="Treated periods so far" value=${done / duration} />`}
    ${children}
    ${isOver ? html`<${Report} path=${path} name=${fileName(plan)} />` : result?.look && html`<${Look} ...${{ path, run, result }} />`}
    ${!isOver && run && !result.look && html`<p>The result is shown at the end, since its interval holds for one look.</p>`}`;
}

function Look({ path, run, result }) {
  const { total_effect: total, total_lift: lift, verdict, request } = run;
  const signed = (value) => percent(value, "exceptZero");
  const advice = verdict === "doubtful" ? "Do not stop on this result." : result.look.may_stop ? `You may stop: the ${verdict} is established. An early stop tends to overstate it.` : "Keep going: it is too early to tell.";
  return html`
    <${Doubts} result=${result} />
    <p class="advice">
      <b>${advice}</b>
      ${total?.estimate != null && ` So far, ${request.panel.outcome ?? "the outcome"} came to about ${number(Math.abs(total.estimate))} ${total.estimate < 0 ? "less" : "more"} than expected.`}
      ${lift?.lower != null && ` That is ${signed(lift.estimate)}, with a ${percent(lift.level)} interval from ${signed(lift.lower)} to ${signed(lift.upper)}.`}
      ${" "}<a href="#/jobs/${run.id}">This run's report</a>
    </p>
    <${Chart} path=${path} name="overview" />`;
}
