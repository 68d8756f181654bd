// The lists of datasets, jobs and schedules.

import { get, isPlan, pathOf, write } from "./api.js";
import { button, errorLine, guarded, h, number, table, when } from "./dom.js";
import { select } from "./fields.js";
import { showReport, titleOf } from "./job.js";

const PAGE_SIZE = 25;
const STATUSES = ["queued", "running", "succeeded", "failed", "canceled"];

const link = (href, text) => h("a", { href }, text);
const listing = (headings, rows) => (rows.length ? table(headings, rows) : h("p", {}, "There are none yet. ", link("#/", "Start a study.")));

function estimateOf({ summary, request }) {
  if (summary?.estimate == null) return "";
  if (isPlan(request.estimator)) return `detects a lift of ${number(100 * summary.estimate)}%`;
  return number(summary.estimate) + (summary.lower == null ? "" : ` (${number(summary.lower)} to ${number(summary.upper)})`);
}

const JOB_COLUMNS = ["Status", "Estimate", "Warnings"];
const jobCells = (job) => (job ? [job.verdict === "doubtful" ? `${job.status}, but doubtful` : job.status, estimateOf(job), job.warnings?.join(", ").replaceAll("_", " ")] : ["no run yet", "", ""]);

// Shows a page of a list that came whole.
function pageOf(items, section, query) {
  const first = Number(query.get("from") ?? 0);
  const next = first + PAGE_SIZE < items.length && h("p", {}, link(`#/${section}?from=${first + PAGE_SIZE}`, "Next page"));
  return [items.slice(first, first + PAGE_SIZE), next];
}

export async function datasetsPage(query) {
  const [datasets, next] = pageOf((await get("v1/datasets")).items, "datasets", query);
  const rows = datasets.map((each) => [link(`#/datasets/${each.name}`, each.name), each.version, each.rows.toLocaleString("en"), when(each.created_at)]);
  return [h("h1", {}, "Datasets"), listing(["Dataset", "Version", "Rows", "Uploaded"], rows), next];
}

async function jobsTable(path, section, query) {
  const page = await get(`${path}?${new URLSearchParams([...query, ["limit", PAGE_SIZE]])}`);
  const rows = page.items.map((job) => [link(`#/jobs/${job.id}`, titleOf(job.request)), job.request.estimator.method, ...jobCells(job), when(job.created_at)]);
  const older = new URLSearchParams({ ...Object.fromEntries(query), cursor: page.next_cursor });
  const shown = [listing(["Job", "Method", ...JOB_COLUMNS, "Submitted"], rows), page.next_cursor && h("p", {}, link(`#/${section}?${older}`, "Older jobs"))];
  return [shown, page.items];
}

export async function jobsPage(query) {
  const status = select([["", "all"], ...STATUSES.map((each) => [each, each])], query.get("status"));
  const onsubmit = (event) => {
    event.preventDefault();
    location.hash = status.value ? `#/jobs?status=${status.value}` : "#/jobs";
  };
  const [shown] = await jobsTable("v1/jobs", "jobs", query);
  return [h("h1", {}, "Jobs"), h("form", { class: "row", onsubmit }, h("label", {}, "Status ", status), h("button", {}, "Show")), shown];
}

const timingOf = (schedule) =>
  [schedule.cron && `${schedule.cron} (${schedule.timezone})`, schedule.on_new_data && "on new data", schedule.paused && "paused"].filter(Boolean).join(", ");

export async function schedulesPage(query) {
  const [schedules, next] = pageOf((await get("v1/schedules")).items, "schedules", query);
  const rows = await Promise.all(schedules.map(async (each) => {
    const [latest] = (await get(`${pathOf("schedules", each.name)}/runs?limit=1`)).items;
    return [link(`#/schedules/${each.name}`, each.name), timingOf(each), when(each.next_run_at), ...jobCells(latest)];
  }));
  return [
    h("h1", {}, "Schedules"),
    h("p", {}, "A schedule repeats a job on its dataset's latest version. Make one from a job's page."),
    listing(["Schedule", "When", "Next run", ...JOB_COLUMNS], rows),
    next,
  ];
}

export async function schedulePage(name, query) {
  const path = pathOf("schedules", name);
  const [schedule, [shown, runs]] = await Promise.all([get(path), jobsTable(`${path}/runs`, `schedules/${name}`, query)]);
  const [error, report] = [errorLine(), h("div")];
  const runNow = guarded(error, async () => (location.hash = `#/jobs/${(await write("POST", `${path}/runs`)).id}`));
  if (runs.some((run) => run.status === "succeeded")) guarded(error, () => showReport(report, path, name))();
  return [
    h("h1", {}, `Schedule ${schedule.name}`),
    h("p", {}, `${titleOf(schedule.job)}: ${timingOf(schedule)}.`),
    error,
    h("div", { class: "row" }, button("Run now", runNow)),
    runs.length > 0 && shown,
    report,
  ];
}
