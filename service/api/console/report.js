// What the service draws, shown within a page.

import { get, saveAs, send } from "./api.js";
import { html } from "./preact.js";
import { Alert, useAction, useLoad } from "./ui.js";

const textOf = async (path) => (await send(path)).text();

function fitHeight({ target: frame }) {
  const { body } = frame.contentDocument;
  new ResizeObserver(() => requestAnimationFrame(() => (frame.style.height = `${body.offsetHeight + 4}px`))).observe(body);
}

// `path` is that of a job or a schedule.
export function Report({ path, name, hasCsv = true }) {
  const { data: page, error } = useLoad(() => textOf(`${path}/report`));
  const [act, failure] = useAction();
  if (!page) return error ? html`<${Alert}>${error}<//>` : html`<p>Drawing the report…</p>`;
  const saveCsv = act(async () => saveAs(`${name}.csv`, await (await send(`${path}/result.csv`)).blob()));
  // The frame may run no script. It shares our origin only so that we can read its height.
  return html`
    <div class="row">
      <button type="button" onClick=${() => saveAs(`${name}.html`, new Blob([page], { type: "text/html" }))}>Save the report</button>
      ${hasCsv && html`<button type="button" onClick=${saveCsv}>Save the CSV</button>`}
      <${Alert}>${failure}<//>
    </div>
    <iframe title="The report" sandbox="allow-same-origin" srcdoc=${page} onLoad=${fitHeight} />`;
}

// As an image, an SVG can run nothing.
export function Chart({ path, name }) {
  const { data, error } = useLoad(() => Promise.all([get(`${path}/charts`), textOf(`${path}/charts/${name}.svg`)]));
  const chart = data?.[0].items.find((each) => each.name === name);
  if (!chart) return error ? html`<${Alert}>${error}<//>` : html`<p>Drawing the chart…</p>`;
  return html`<figure class="beside"><img alt=${chart.title} src="data:image/svg+xml,${encodeURIComponent(data[1])}" /><figcaption>${chart.caption}</figcaption></figure>`;
}

// The warnings that may change what a reader does, the serious ones first.
export function Doubts({ result }) {
  const of = (severity) => result.warnings.filter((each) => each.severity === severity);
  const shown = [...of("serious"), ...of("caution")];
  return shown.length > 0 && html`<div class="warnings">
    <b>${of("serious").length ? "Do not rely on these figures until this is settled." : "Take care."}</b>
    <ul>${shown.map((each) => html`<li>${each.message}</li>`)}</ul>
  </div>`;
}
