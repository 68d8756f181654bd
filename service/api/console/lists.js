// The lists of datasets, jobs and schedules, and one schedule's runs.

import { get, pathOf } from "./api.js";
import { Experiment } from "./experiment.js";
import { html } from "./preact.js";
import { Report } from "./report.js";
import { Controls, Freshness, timingOf, useSchedule } from "./schedule.js";
import { isExperiment, isPlan, taskOf, titleOf } from "./tasks.js";
import { Alert, count, Fold, number, percent, Table, when } from "./ui.js";
import { AddRows } from "./upload.js";

const PAGE_SIZE = 25;
const STATUSES = ["queued", "running", "succeeded", "failed", "canceled"];
const VERDICTS = { increase: "An increase", decrease: "A decrease", inconclusive: "Not conclusive" };

const link = (href, text) => html`<a href=${href}>${text}</a>`;
const listing = (headings, rows) => (rows.length ? html`<${Table} ...${{ headings, rows }} />` : html`<p>There are none yet. ${link("#/", "Start a study.")}</p>`);
const ranged = ({ estimate, lower, upper }, write) => write(estimate) + (lower == null || upper == null ? "" : ` (${write(lower)} to ${write(upper)})`);

// A doubtful job shows no figure here, where the reason for the doubt has no room.
function findingOf({ status, verdict, summary, total_lift: lift, request }) {
  if (verdict === "doubtful") return html`<b class="error">Doubtful: read its report</b>`;
  if (summary?.estimate == null) return status;
  if (isPlan(request)) return `Can detect a lift of ${percent(summary.estimate)}`;
  const figure = lift?.estimate == null ? ranged(summary, number) : ranged(lift, (value) => percent(value, "exceptZero"));
  if (taskOf(request) === "sequences") return `The first sequence: ${figure}`;
  return verdict ? `${VERDICTS[verdict]}: ${figure}` : figure;
}

const JOB_COLUMNS = ["Finding", "Warnings"];
const jobCells = (job) => (job ? [findingOf(job), job.warnings?.join(", ").replaceAll("_", " ")] : ["no run yet", ""]);
const withQuery = (section, query, changes) => `#/${section}?${new URLSearchParams({ ...Object.fromEntries(query), ...changes })}`;

// Shows a page of a list that came whole.
function pageOf(items, section, query) {
  const [first, from] = [0, PAGE_SIZE].map((offset) => Number(query.get("from") ?? 0) + offset);
  return [items.slice(first, from), from < items.length && html`<p>${link(withQuery(section, query, { from }), "Next page")}</p>`];
}

export async function datasetsPage(query) {
  const [datasets, next] = pageOf((await get("v1/datasets")).items, "datasets", query);
  const task = query.get("task") ?? "effect";
  const rows = datasets.map((each) => [link(`#/datasets/${each.name}?task=${task}`, each.name), each.version, count(each.rows), when(each.created_at)]);
  return html`<h1>Datasets</h1>${listing(["Dataset", "Version", "Rows", "Uploaded"], rows)}${next}`;
}

const jobsAt = (path, query) => get(`${path}?${new URLSearchParams([...[...query].filter(([, value]) => value), ["limit", PAGE_SIZE]])}`);

function jobsTable({ items, next_cursor: cursor }, section, query) {
  const rows = items.map((job) => [link(`#/jobs/${job.id}`, titleOf(job.request)), ...jobCells(job), job.request.estimator.method, when(job.created_at)]);
  return html`${listing(["Job", ...JOB_COLUMNS, "Method", "Submitted"], rows)}${cursor && html`<p>${link(withQuery(section, query, { cursor }), "Older jobs")}</p>`}`;
}

export async function jobsPage(query) {
  const filter = (status) => html`<a href="#/jobs?status=${status}" aria-current=${status === (query.get("status") ?? "") ? "true" : null}>${status || "all"}</a>`;
  return html`<h1>Jobs</h1><nav class="row" aria-label="Status">${["", ...STATUSES].map(filter)}</nav>${jobsTable(await jobsAt("v1/jobs", query), "jobs", query)}`;
}

export async function schedulesPage(query) {
  const [schedules, next] = pageOf((await get("v1/schedules")).items, "schedules", query);
  const rows = await Promise.all(schedules.map(async (each) => {
    const [latest] = (await get(`${pathOf("schedules", each.name)}/runs?limit=1`)).items;
    return [link(`#/schedules/${each.name}`, each.job.labels.name || each.name), ...jobCells(latest), timingOf(each), when(each.next_run_at)];
  }));
  return html`
    <h1>Experiments and schedules</h1>
    <p>A schedule repeats a job on its dataset's latest rows. Start an experiment from its plan, or turn any job into a schedule on its page.</p>
    ${listing(["Name", ...JOB_COLUMNS, "When", "Next run"], rows)}${next}`;
}

export async function schedulePage(name, query) {
  const path = pathOf("schedules", name);
  const { job } = await get(path);
  const title = html`<h1>${titleOf(job)}</h1>`;
  if (isExperiment(job) && !query.has("runs")) return html`${title}<${Experiment} name=${name} plan=${await get(pathOf("jobs", job.estimator.from_job))} />`;
  return html`${title}<${Runs} ...${{ name, query }} older=${query.has("cursor") && (await jobsAt(`${path}/runs`, query))} />`;
}

function Runs({ name, query, older }) {
  const { data: state, error, reload } = useSchedule(name);
  if (!state) return html`<${Alert}>${error}<//>`;
  const { path, schedule, dataset, page, shown } = state;
  return html`
    <p>The schedule <b>${name}</b> runs: ${timingOf(schedule)}.</p>
    <${Controls} ...${{ state, reload }}>${isExperiment(schedule.job) && link(`#/schedules/${name}`, "The experiment")}<//>
    <${Fold} title="Add rows to the dataset"><${AddRows} dataset=${dataset} panel=${schedule.job.panel} onAdded=${reload} /><//>
    <${Freshness} state=${state} /><${Alert}>${error}<//>
    ${page.items.length > 0 && jobsTable(older || page, `schedules/${name}`, query)}
    ${shown && html`<${Report} key=${shown.id} ...${{ path, name }} hasCsv=${false} />`}`;
}
