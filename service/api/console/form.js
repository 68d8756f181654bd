// A form whose whole state is one request. Each field names its part by a JSON pointer, as refusals do.

import { Refusal } from "./api.js";
import { Labelled, same, valuesOf, wordsOf } from "./editors.js";
import { createContext, html, useContext, useEffect, useRef, useState } from "./preact.js";
import { Alert, useAction } from "./ui.js";

const Shared = createContext();

const stepsOf = (pointer) => pointer.split("/").slice(1).map((step) => step.replaceAll("~1", "/").replaceAll("~0", "~"));
const valueAt = (request, pointer) => stepsOf(pointer).reduce((part, step) => part?.[step], request);
const schemaAt = (schema, pointer) => stepsOf(pointer).reduce((part, step) => part.properties?.[step] ?? valuesOf(part), schema);
const changed = (part, [step, ...steps], value) => ({ ...part, [step]: steps.length ? changed(part?.[step], steps, value) : value });

export const pointerTo = (...steps) => steps.map((step) => `/${step.replaceAll("~", "~0").replaceAll("/", "~1")}`).join("");
export const pointersIn = (schema, pointer) => Object.keys(schemaAt(schema, pointer).properties).map((name) => `${pointer}/${name}`);

// `submit` gets the value of the button that was pressed.
export function Form({ request, setRequest, schema, hints = {}, submit, children, ...attributes }) {
  const form = useRef();
  const [act, error] = useAction();
  const [refusals, setRefusals] = useState({});
  useEffect(() => {
    const refused = [...form.current.querySelectorAll("[data-pointer]")].filter((field) => refusals[field.dataset.pointer]);
    for (const field of refused) field.closest("details")?.setAttribute("open", "");
    refused[0]?.querySelector("input, select, button").focus();
  }, [refusals]);

  const onSubmit = act(async ({ submitter }) => {
    setRefusals({});
    try {
      await submit(submitter?.value);
    } catch (failure) {
      if (!(failure instanceof Refusal) || !failure.errors.length) throw failure;
      const pointers = [...form.current.querySelectorAll("[data-pointer]")].map((field) => field.dataset.pointer);
      const found = {};
      for (const { pointer, detail } of failure.errors) {
        const place = pointers.find((each) => `${pointer}/`.startsWith(`${each}/`)) ?? "elsewhere";
        found[place] = `${found[place] ?? ""}${detail} `;
      }
      setRefusals(found);
      throw new Error(found.elsewhere ?? "The request was refused. The reason is shown beside its field.");
    }
  });
  const set = (pointer, value) => setRequest((last) => changed(last, stepsOf(pointer), value));
  return html`<form ref=${form} onSubmit=${onSubmit} ...${attributes}>
    <${Shared.Provider} value=${{ request, schema, hints, refusals, set, error }}>${children}<//>
  </form>`;
}

export const FormError = () => html`<${Alert}>${useContext(Shared).error}<//>`;

export function Field({ at, ...wording }) {
  const { request, schema, hints, refusals, set } = useContext(Shared);
  return html`<${Labelled} name=${stepsOf(at).at(-1)} pointer=${at} schema=${schemaAt(schema, at)} hints=${hints} error=${refusals[at]}
    value=${valueAt(request, at)} onChange=${(value) => set(at, value)} ...${wording} />`;
}

// `fields` maps each pointer to its label and, optionally, its help.
export const Fields = ({ fields }) =>
  html`<div class="fields">${Object.entries(fields).map(([at, [label, help]]) => html`<${Field} key=${at} ...${{ at, label, help }} />`)}</div>`;

// The fold of all other fields, in titled sections. It names those that are set, since they move the answer unseen.
export function Options({ title, sections, children }) {
  const { request, schema } = useContext(Shared);
  const isSet = (at) => at !== "/labels" && ![null, [], {}, schemaAt(schema, at).default].some((usual) => same(valueAt(request, at), usual));
  const set = Object.values(sections).flat().filter(isSet).map((at) => wordsOf(stepsOf(at).at(-1)).toLowerCase());
  return html`<details class="options">
    <summary>${title}${set.length > 0 && ` (set: ${set.join(", ")})`}</summary>
    ${children}
    ${Object.entries(sections).map(([heading, pointers]) => html`<fieldset>
      <legend>${heading}</legend><${Fields} fields=${Object.fromEntries(pointers.map((at) => [at, []]))} />
    </fieldset>`)}
  </details>`;
}
