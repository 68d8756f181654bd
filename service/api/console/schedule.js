// Making a schedule, following its runs, and pausing it.

import { get, ONLY_IF_NEW, openapi, pathOf, schemaOf, send, write } from "./api.js";
import { Code, pythonCall } from "./code.js";
import { Fields, Form, FormError } from "./form.js";
import { html, useState } from "./preact.js";
import { isExperiment } from "./tasks.js";
import { Alert, useAction, useLoad } from "./ui.js";

const FIELDS = {
  "/path/name": ["Name", "Letters, digits and dashes."],
  "/cron": ["When", "Minute, hour, day, month and weekday: 0 6 * * * is 06:00 each day. Leave it empty to run whenever new data arrives."],
  "/timezone": ["Time zone"],
};

export function NewSchedule({ job: earlier }) {
  const { data: described } = useLoad(openapi);
  const [request, setRequest] = useState({ path: { name: "nightly" }, cron: "0 6 * * *", timezone: Intl.DateTimeFormat().resolvedOptions().timeZone });
  if (!described) return null;
  const schema = { properties: { ...schemaOf(described, "ScheduleRequest").properties, path: { properties: { name: { type: "string" } } } } };
  const { path: { name = "nightly" }, cron, timezone } = request;
  const [path, job] = [pathOf("schedules", name), { ...earlier, data: { dataset: earlier.data.dataset } }];
  const timing = cron ? { cron, timezone } : { on_new_data: true };
  async function submit() {
    await write("PUT", path, { ...timing, job }, ONLY_IF_NEW);
    location.hash = `#/schedules/${name}`;
  }
  return html`<${Form} ...${{ request, setRequest, schema, submit }}>
    <${Fields} fields=${FIELDS} />
    <${FormError} />
    <button class="primary">Save the schedule</button>
    <${Code} method="PUT" path=${path} body=${{ ...timing, job }} call=${pythonCall("schedules.save", [name, job], timing)} />
  <//>`;
}

export const timingOf = (schedule) =>
  [schedule.cron && `${schedule.cron} (${schedule.timezone})`, schedule.on_new_data && "on new data", schedule.paused && "paused"].filter(Boolean).join(", ");

// A schedule with its dataset and its latest runs, loaded again for as long as a run is due or under way.
export function useSchedule(name) {
  const path = pathOf("schedules", name);
  return useLoad(async () => {
    const response = await send(path);
    const schedule = await response.json();
    const [dataset, page] = await Promise.all([get(pathOf("datasets", schedule.job.data.dataset)), get(`${path}/runs?limit=25`)]);
    const [latest] = page.items;
    const isNew = (time) => !time || new Date(dataset.created_at) > new Date(time);
    const wasSkipped = schedule.last_skipped?.reason === "unchanged" && !isNew(schedule.last_skipped.due_at);
    const isDue = schedule.on_new_data && !schedule.paused && isNew(schedule.updated_at) && latest?.dataset_version !== dataset.version && !wasSkipped;
    const isBusy = isDue || Boolean(latest && !latest.finished_at);
    return { path, schedule, etag: response.headers.get("ETag"), dataset, page, latest, isBusy, shown: page.items.find((run) => run.status === "succeeded") };
  }, ({ isBusy }) => !isBusy);
}

// Says so if the figures on the page are not those of the latest rows.
export function Freshness({ state: { schedule, dataset, latest, shown, isBusy } }) {
  const isBehind = shown && shown.dataset_version !== dataset.version;
  const failure = !isBusy && latest?.error?.detail;
  // Rows may well arrive between a plan and the start of its experiment.
  const isEarly = !shown && isExperiment(schedule.job) && /lies outside the data/.test(failure);
  const words = [isEarly && "The rows do not reach the start yet.", schedule.paused && "Paused: new rows start no run.", isBusy ? "Analysing the latest rows…" : isBehind && "The figures below leave out the latest rows."];
  return html`
    <p role="status">${words.filter(Boolean).join(" ")}</p>
    <${Alert}>${failure && !isEarly && `The latest run gave no result. ${failure}`}<//>`;
}

export function Controls({ state: { path, schedule, etag, dataset, latest }, reload, children }) {
  const [act, error] = useAction();
  const { cron, timezone, on_new_data, skip_unchanged, paused, job } = schedule;
  const run = () => write("POST", `${path}/runs`);
  async function toggle() {
    await write("PUT", path, { cron, timezone, on_new_data, skip_unchanged, job, paused: !paused }, { "If-Match": etag.replace("W/", "") });
    // Resuming does not by itself run on the rows that came during the pause.
    const cameMeanwhile = latest ? latest.dataset_version !== dataset.version : new Date(dataset.created_at) > new Date(schedule.created_at);
    if (paused && on_new_data && cameMeanwhile) await run();
  }
  return html`<div class="row">
    <button type="button" onClick=${act(() => toggle().finally(reload))}>${paused ? "Resume" : "Pause"}</button>
    <button type="button" onClick=${act(() => run().finally(reload))}>Run now</button>
    ${children}
    <${Alert}>${error}<//>
  </div>`;
}
