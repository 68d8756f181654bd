// One job: its progress, then its report, and what can be done with it.

import { get, pathOf, write } from "./api.js";
import { Experiment } from "./experiment.js";
import { html } from "./preact.js";
import { Report } from "./report.js";
import { NewSchedule } from "./schedule.js";
import { isPlan, titleOf } from "./tasks.js";
import { Alert, Fold, slug, useAction, useLoad, when } from "./ui.js";

export const jobPage = async (id) => html`<${Job} first=${await get(pathOf("jobs", id))} />`;

function Job({ first }) {
  const path = pathOf("jobs", first.id);
  const { data: job = first, error } = useLoad(() => (first.finished_at ? first : get(path, { Prefer: "wait=1" })), (each) => each.finished_at);
  const [act, failure] = useAction();
  const { request, status, progress: { stage, done, total } } = job;
  const { dataset } = request.data;
  const title = titleOf(request);
  const doing = status === "queued" ? "Waiting for a worker." : `Running: ${stage.replaceAll("_", " ")}.`;
  const content = status === "succeeded" && isPlan(request) && dataset ? html`<${Experiment} plan=${job} />` : html`
    <div class="row">
      <p role="status">${job.finished_at ? `The job ${status === "canceled" ? "was canceled" : status} on ${when(job.finished_at)}.` : doing}</p>
      ${!job.finished_at && html`<button type="button" onClick=${act(() => write("POST", `${path}/cancel`))}>Cancel</button>`}
      ${dataset && html`<a href="#/datasets/${dataset}?job=${job.id}">Run again with changes</a>`}
      ${job.schedule && html`<a href="#/schedules/${job.schedule}">Its schedule</a>`}
    </div>
    ${!job.finished_at && (total > 1 ? html`<progress key="known" aria-label="Progress" value=${done / total} />` : html`<progress aria-label="Progress" />`)}
    <${Alert}>${failure ?? error ?? job.error?.detail}<//>
    ${dataset && !job.schedule && html`<${Fold} title="Turn it into a schedule"><${NewSchedule} job=${request} /><//>`}
    ${status === "succeeded" && html`<${Report} path=${path} name=${slug(title) || job.id} />`}`;
  return html`<h1>${title}</h1>${content}`;
}
