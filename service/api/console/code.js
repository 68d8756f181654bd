// A form's request as curl and as Python.

import { hasKey } from "./api.js";
import { html } from "./preact.js";
import { Fold } from "./ui.js";

const address = () => new URL(".", location.href).href.replace(/\/$/, "");
const shell = (text) => `'${text.replaceAll("'", "'\\''")}'`;
const given = (object) => Object.entries(object).filter(([, value]) => value !== undefined);

function python(value, indent = "    ") {
  if (value === null || typeof value === "boolean") return { null: "None", true: "True", false: "False" }[value];
  if (typeof value !== "object") return JSON.stringify(value);
  if (Array.isArray(value)) return `[${value.map((each) => python(each, indent)).join(", ")}]`;
  const entries = given(value).map(([name, each]) => `${indent}    ${python(name)}: ${python(each, `${indent}    `)},\n`);
  return entries.length ? `{\n${entries.join("")}${indent}}` : "{}";
}

export const pythonCall = (name, values, keywords = {}) =>
  `client.${name}(${[...values.map((each) => python(each)), ...given(keywords).map(([key, each]) => `${key}=${python(each)}`)].join(", ")})`;

export function Code({ method, path, body, file, call }) {
  const key = hasKey() ? ' -H "Authorization: Bearer $ELSEWISE_API_KEY"' : "";
  const content = file ? `--data-binary ${shell(`@${file}`)}` : `--data-raw ${shell(JSON.stringify(body, null, 2))}`;
  return html`<${Fold} title="The same request as curl and as Python">
    <pre>curl -X ${method} ${shell(`${address()}/${path}`)}${key} ${content}</pre>
    <pre>${`import elsewise\n\nwith elsewise.Client(${python(address())}) as client:\n    ${call}`}</pre>
  <//>`;
}
