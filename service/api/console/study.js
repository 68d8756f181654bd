// From a dataset to a job: the few fields of a task, and a fold with all the others.

import { get, openapi, pathOf, schemaOf, write } from "./api.js";
import { Code, pythonCall } from "./code.js";
import { Labelled } from "./editors.js";
import { Field, Fields, Form, FormError, Options, pointersIn, pointerTo } from "./form.js";
import { html, useMemo, useState } from "./preact.js";
import { loadRows, Preview, seriesOf } from "./preview.js";
import { guessControl, guessPanel } from "./roles.js";
import { isSeries, SOURCES, taskOf, TASKS } from "./tasks.js";
import { count, Fold, plain, Table, useLoad } from "./ui.js";
import { AddRows, exampleOf } from "./upload.js";

const MAX_COLUMNS_SHOWN = 50;
const NO_SOURCE = { treated: undefined, first_treated: undefined, treatment: undefined };

export async function studyPage(name, query) {
  const [dataset, { items: estimators }, described, job] = await Promise.all([
    get(pathOf("datasets", name)), get("v1/estimators"), openapi(), query.has("job") && get(pathOf("jobs", query.get("job"))),
  ]);
  const task = job ? taskOf(job.request) : query.get("task") ?? "effect";
  const method = TASKS[task].method ?? estimators.find((each) => each.default).method;
  let start = { panel: guessPanel(dataset, task), estimator: { method } };
  if (query.has("example")) start = { ...(await exampleOf(task)), labels: { name: TASKS[task].example.name } };
  else if (job) start = { ...job.request, inference: { ...job.request.inference } };
  // A default that the service filled in must not follow the study to another method.
  if (job && start.inference.method === estimators.find((each) => each.method === start.estimator.method).inference[0]) delete start.inference.method;
  return html`<${Study} ...${{ task, start, estimators }} stored=${dataset} jobSchema=${schemaOf(described, "JobRequest")} />`;
}

function Study({ task, start, stored, estimators, jobSchema }) {
  const [dataset, setDataset] = useState(stored);
  const [request, setAsItIs] = useState(() => followed({ panel: {} }, start, stored));
  const setRequest = (change) => setAsItIs((last) => followed(last, change(last), dataset));
  const [source, setSource] = useState(Object.keys(SOURCES).find((name) => start.panel[name]) ?? "treated");
  const { panel, estimator } = request;
  const rows = useLoad(() => loadRows(dataset));
  const series = useMemo(() => rows.data && seriesOf(rows.data, panel), [rows.data, panel.layout, panel.unit, panel.time, panel.outcome]);

  const options = jobSchema.properties.estimator.oneOf.find((each) => each.properties.method.const === estimator.method);
  const schema = { properties: { ...jobSchema.properties, estimator: options } };
  const sections = TASKS[task].sections(request);
  const [roles] = Object.values(sections);
  if (!panel.unit || !panel.time || panel.layout === "wide") roles["/panel/layout"] = ["Layout", "A wide table has a column for each period, or for each unit."];
  const shown = [...Object.values(sections).flatMap(Object.keys), "/estimator/method", ...(task === "effect" ? Object.keys(SOURCES).map((name) => `/panel/${name}`) : [])];
  const isUnused = (at) => TASKS[task].unused.includes(at.split("/").at(-1)) && !at.startsWith("/estimator") && !isGiven(at, start);
  const others = (pointers) => pointers.filter((at) => !shown.includes(at) && !isUnused(at));
  const folded = {
    "The method's options": others(pointersIn(schema, "/estimator")),
    "The panel": others(pointersIn(schema, "/panel")),
    "Intervals, checks and the job": others([...pointersIn(schema, "/inference"), "/checks", "/seed", "/timeout_seconds", "/labels", "/webhook"]),
  };

  const body = { ...request, data: { dataset: dataset.name, version: dataset.version } };
  const submit = async () => (location.hash = `#/jobs/${(await write("POST", "v1/jobs", body)).id}`);
  const onAdded = (grown) => {
    setDataset(grown);
    rows.reload();
  };
  const chooseSource = (name) => {
    setSource(name);
    setRequest((last) => ({ ...last, panel: { ...last.panel, ...NO_SOURCE, [name]: start.panel[name] } }));
  };
  return html`
    <h1>${TASKS[task].title}</h1>
    <${Description} ...${{ dataset, task }} />
    <${Fold} title="Add rows to the dataset"><${AddRows} ...${{ dataset, panel, onAdded }} /><//>
    <${Form} ...${{ request, setRequest, schema, submit }} hints=${hintsOf(dataset, panel)}>
      <${Fields} fields=${{ "/labels/name": ["Name of the study", "The title of its report."] }} />
      ${Object.entries(sections).map(([heading, fields], place) => html`
        <h2>${heading}</h2>
        ${task === "effect" && place > 0 && html`<${Treatment} ...${{ panel, source, chooseSource }} />`}
        <${Fields} fields=${fields} />
        ${place === 0 && html`<${Preview} ...${{ rows, series }} treated=${panel.treated} />`}`)}
      <${Options} title="All other options" sections=${folded}>
        ${task === "effect" && html`<${Method} ...${{ estimators, estimator }} onChange=${(method) => setRequest((last) => ({ ...last, estimator: { method } }))} />`}
      <//>
      <${FormError} />
      <p><button class="primary">Run</button></p>
      <${Code} method="POST" path="v1/jobs" body=${body} call="result = client.jobs.result(${pythonCall("jobs.submit", [body])})" />
    <//>
    <${Suggestions} id="units" values=${series?.units.keys()} />
    <${Suggestions} id="periods" values=${series?.periods} />
    <${Suggestions} id="columns" values=${dataset.columns} />
    <${Suggestions} id="actions" values=${dataset.profile.find((column) => column.name === panel.treatment)?.examples} />`;
}

// Whether an earlier job set this field of the panel, which must then stay in sight.
const isGiven = (at, { panel }) => at.startsWith("/panel") && [panel[at.split("/").at(-1)]].flat().some(Boolean);

// Changes what depends on a role that has changed.
function followed(last, next, { profile }) {
  const { outcome, treated, treatment } = next.panel;
  // The one unit of a single series is named after its outcome.
  if (isSeries(next.panel) && treated && outcome && (outcome !== last.panel.outcome || last.panel.unit)) {
    return { ...next, panel: { ...next.panel, treated: { [outcome]: Object.values(treated)[0] } } };
  }
  const actions = next.estimator.method === "blips" && profile.find((column) => column.name === treatment);
  const needsControl = actions && (last.estimator ? treatment !== last.panel.treatment : !next.estimator.control);
  return needsControl ? { ...next, estimator: { ...next.estimator, control: guessControl(actions) } } : next;
}

function hintsOf({ columns }, panel) {
  const each = (names, hint) => Object.fromEntries(names.split(" ").map((name) => [name, hint]));
  const [column, unit, period, action] = [{ name: "Column", among: columns }, { name: "Unit", list: "units" }, { name: "Period", list: "periods" }, { name: "Action", list: "actions" }];
  return {
    ...each("unit first_treated index_time cluster weights column", column),
    // In a wide table these may be the stub of several columns.
    ...each("outcome treatment covariates per", panel.layout === "wide" ? { list: "columns" } : column),
    ...each("exclude must_treat never_treat neighbours predict", unit),
    ...each("start end at fit_start fit_end", period),
    ...each("level power share", { isShare: true }),
    donors: { ...unit, help: "The only units that may be donors. By default, any may." },
    time: { ...column, several: "Use two columns" },
    treated: { keys: { ...unit, name: "Treated unit" }, values: { ...period, name: "First treated period" }, isNeeded: true },
    last_treated: { ...period, keys: unit, values: period },
    group: { ...column, keys: unit, values: { name: "Group" } },
    spend: { list: "columns", mayBeNumber: (text) => !columns.includes(text) },
    where: { keys: column },
    regions: { keys: unit, values: { name: "Region" } },
    per_region: { keys: { name: "Region" } },
    control: { ...action, keys: period, values: action },
    actions: { keys: period, values: action, isNeeded: true, help: "Each period with its action. The others have the control action, or see Base." },
    costs: { keys: action, values: { name: "Cost" } },
    sequences: { few: ["name", "actions"] },
    best: { few: ["goal", "costs"] },
  };
}

const Suggestions = ({ id, values = [] }) => html`<datalist id=${id}>${[...values].map((value) => html`<option value=${value} />`)}</datalist>`;

function Treatment({ panel, source, chooseSource }) {
  const [, label, help] = SOURCES[source];
  const field = source === "treated" && isSeries(panel) && panel.outcome
    ? { at: pointerTo("panel", "treated", panel.outcome), name: "start", label: "First treated period", help: "" }
    : { at: `/panel/${source}`, label, help };
  return html`
    <div class="row" role="radiogroup" aria-label="How the treatment is given">${Object.entries(SOURCES).map(([name, [words]]) => html`<label>
      <input type="radio" name="source" checked=${name === source} onChange=${() => chooseSource(name)} /> ${name === "treated" && isSeries(panel) ? "I give the start" : words}
    </label>`)}</div>
    <div class="fields"><${Field} key=${field.at} ...${field} /></div>`;
}

function Method({ estimators, estimator, onChange }) {
  const among = estimators.map((each) => each.method).filter((method) => Object.values(TASKS).every((task) => task.method !== method));
  const { use_when, needs } = estimators.find((each) => each.method === estimator.method);
  return html`<${Labelled} name="method" pointer="/estimator/method" schema=${{}} hints=${{ method: { among, isNeeded: true } }}
    value=${estimator.method} onChange=${onChange} help="${use_when} It needs: ${needs}" />`;
}

function Description({ dataset: { name, rows, notes, profile }, task }) {
  const shown = profile.slice(0, MAX_COLUMNS_SHOWN);
  const cells = shown.map((each) => [each.name, each.kind, count(each.missing), each.examples.slice(0, 3).join(", ")]);
  const others = Object.entries(TASKS).filter(([each]) => each !== task);
  return html`
    <p>The dataset <b>${name}</b> has ${count(rows)} rows. You can also use it to${others.map(([each, { title }], place) =>
      html`${[" ", ", ", " or "][place]}<a href="#/datasets/${name}?task=${each}">${title.toLowerCase()}</a>`)}.</p>
    ${notes.length > 0 && html`<ul aria-label="How it was read">${notes.map((note) => html`<li>${plain(note)}</li>`)}</ul>`}
    <${Fold} title="${shown.length < profile.length ? `The first ${shown.length} of its` : "Its"} ${count(profile.length)} columns">
      <${Table} headings=${["Column", "Kind", "Gaps", "Examples"]} rows=${cells} />
    <//>`;
}
