// The first steps of a study: its task, and then a file or the task's example. Also the adding of rows.

import { get, ONLY_IF_NEW, openapi, pathOf, send } from "./api.js";
import { Code, pythonCall } from "./code.js";
import { Field, Fields, Form, FormError, Options, pointersIn } from "./form.js";
import { html, useRef, useState } from "./preact.js";
import { guessPanel, keyOf } from "./roles.js";
import { TASKS } from "./tasks.js";
import { Alert, count, plain, slug, useAction, useLoad } from "./ui.js";

const KEY_FIELD = { "/query/key": ["Columns that identify a row", "New rows replace the stored ones that agree with them in all of these, so a day can be sent again."] };

export const exampleOf = (task) => get(`console/${TASKS[task].example.file}`);

function Example({ task }) {
  const [act, error] = useAction();
  const use = act(async () => {
    const { dataset } = (await exampleOf(task)).data;
    await send(pathOf("datasets", `example-${dataset}`), { method: "PUT", body: await (await send(`console/${dataset}.csv`)).blob() });
    location.hash = `#/datasets/example-${dataset}?task=${task}&example`;
  });
  return html`<button type="button" aria-label="Try the example: ${TASKS[task].title}" onClick=${use}>Try the example</button><${Alert}>${error}<//>`;
}

export const homePage = async () => html`
  <h1>What would have happened otherwise?</h1>
  <div class="tasks">${Object.entries(TASKS).map(([task, { title, about, example }]) => html`<section>
    <h2>${title}</h2>
    <p>${about}</p>
    <div class="row"><a class="primary" href="#/new/${task}" aria-label="Use your data: ${title}">Use your data</a><${Example} task=${task} /></div>
    <p class="note">The example has ${example.about}</p>
  </section>`)}</div>
  <p class="note">The cigarette sales are from Abadie, Diamond and Hainmueller (2010), as distributed with synthdid-py (BSD-3-Clause).</p>`;

function uploadSchema({ paths }) {
  const parameters = paths["/v1/datasets/{name}/rows"].post.parameters;
  const placed = (place) => ({ properties: Object.fromEntries(parameters.filter((each) => each.in === place).map((each) => [each.name, each.schema])) });
  return { properties: { path: placed("path"), query: placed("query") } };
}

function searchOf(query) {
  const pairs = Object.entries(query).flatMap(([name, value]) => [value ?? []].flat().map((each) => [name, each]));
  return pairs.length ? `?${new URLSearchParams(pairs)}` : "";
}

const readingIn = (schema) => pointersIn(schema, "/query").filter((at) => !(at in KEY_FIELD));
const append = async (name, query, body) => (await send(`${pathOf("datasets", name)}/rows${searchOf(query)}`, { method: "POST", body })).json();

// Choosing or dropping a file submits its form. The file is kept, for another try with other options.
function Drop({ label, help, file, status }) {
  const input = useRef();
  const take = (event, files) => {
    event.preventDefault();
    [file.current] = files;
    input.current.form.requestSubmit();
    input.current.value = "";
  };
  return html`<div class="drop" onDragOver=${(event) => event.preventDefault()} onDrop=${(event) => take(event, event.dataTransfer.files)}>
    <label>${label} <input type="file" ref=${input} onChange=${(event) => take(event, event.target.files)} /></label>
    <p class="note">${help}</p>
    <p role="status">${status}</p>
    <${FormError} />
  </div>`;
}

export async function uploadPage(task) {
  const [described, datasets] = await Promise.all([openapi(), get("v1/datasets")]);
  return html`<h1>${TASKS[task].title}</h1><p>${TASKS[task].about}</p><${Upload} task=${task} schema=${uploadSchema(described)} datasets=${datasets.items} />`;
}

function Upload({ task, schema, datasets }) {
  const [request, setRequest] = useState({ path: {}, query: {} });
  const [{ status, stored }, setProgress] = useState({});
  const file = useRef();
  const { key, ...reading } = request.query;
  const name = () => request.path.name ?? (slug(file.current?.name.replace(/\..*/, "") ?? "") || "data");
  const find = (wanted) => datasets.find((each) => each.name === wanted);
  const freeName = (copy = 2) => (find(`${name()}-${copy}`) ? freeName(copy + 1) : `${name()}-${copy}`);
  const put = async (target, headers) => (await send(pathOf("datasets", target) + searchOf(reading), { method: "PUT", body: file.current, headers })).json();

  async function submit(choice) {
    if (!file.current) throw new Error("Choose a file first.");
    const taken = find(name());
    if (taken && (!choice || taken !== stored)) {
      setRequest({ ...request, query: { ...reading, key: keyOf(guessPanel(taken, task)) } });
      return setProgress({ stored: taken, status: `${taken.name} is a dataset already, with ${count(taken.rows)} rows. What is ${file.current.name}?` });
    }
    const ways = { append: () => append(name(), request.query, file.current), replace: () => put(name()), copy: () => put(freeName(), ONLY_IF_NEW) };
    setProgress({ stored: taken, status: `Reading ${file.current.name}…` });
    const dataset = await (taken ? ways[choice]() : put(name(), ONLY_IF_NEW)).finally(() => setProgress({ stored: taken }));
    location.hash = `#/datasets/${dataset.name}?task=${task}`;
  }
  const source = file.current?.name ?? "sales.csv";
  return html`<${Form} ...${{ request, setRequest, schema, submit }} hints=${{ key: { among: stored?.columns } }}>
    <button hidden />
    <${Drop} label="Choose a file, or drop it here" ...${{ file, status }}
      help="CSV, Excel, Parquet, Stata, SPSS, SAS, R or JSON. Titles and totals are skipped, so an export needs no tidying." />
    ${stored && html`
      <div class="row">
        <button class="primary" value="append">More rows: add them</button>
        <button value="replace">The whole table: replace it</button>
        <button value="copy">Other data: keep it as ${freeName()}</button>
      </div>
      <${Fields} fields=${KEY_FIELD} />`}
    ${datasets.length > 0 && html`<p>Or use <a href="#/datasets?task=${task}">a dataset that is already here</a>.</p>`}
    <${Options} title="Its name, and how to read it" sections=${{ "How to read it": readingIn(schema) }}>
      <div class="fields"><${Field} at="/path/name" label="Keep it as" help="By default, the file's name." /></div>
      <button>Read the file</button>
    <//>
    <${Code} method="PUT" path=${pathOf("datasets", name()) + searchOf(reading)} file=${source} call=${pythonCall("datasets.upload", [name(), source], reading)} />
  <//>`;
}

export function AddRows({ dataset, panel, onAdded }) {
  const { data: described } = useLoad(openapi);
  const [request, setRequest] = useState({ query: { key: keyOf(panel) } });
  const [status, setStatus] = useState();
  const file = useRef();
  if (!described) return null;
  const schema = uploadSchema(described);
  async function submit() {
    const sent = file.current;
    if (!sent) throw new Error("Choose a file first.");
    setStatus(`Reading ${sent.name}…`);
    const grown = await append(dataset.name, request.query, sent).finally(setStatus);
    setStatus(`${sent.name}: ${plain(grown.notes.join(" "))}`);
    onAdded(grown);
  }
  const source = file.current?.name ?? "last-night.csv";
  const replacing = request.query.key?.length ? ` Stored rows with the same ${request.query.key.join(" and ")} are replaced.` : "";
  return html`<${Form} ...${{ request, setRequest, schema, submit }} hints=${{ key: { among: dataset.columns } }}>
    <${Drop} label="Add rows" help="Choose or drop a file with the same columns as before.${replacing}" ...${{ file, status }} />
    <${Options} title="How to read the rows, and how to send them from a program" sections=${{ "How to read them": readingIn(schema) }}>
      <${Code} method="POST" path="${pathOf("datasets", dataset.name)}/rows${searchOf(request.query)}" file=${source}
        call=${pythonCall("datasets.append", [dataset.name, source], request.query)} />
      <${Fields} fields=${KEY_FIELD} />
      <button>Read the file again</button>
    <//>
  <//>`;
}
