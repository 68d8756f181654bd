// An editor for any value that a JSON Schema describes, so that nobody has to write JSON.
//
// `hints` add what the schema cannot know, by the name of a property: the only values (`among`), the
// id of a datalist (`list`), and for a map the hints and names of its `keys` and `values`.

import { html, useRef, useState } from "./preact.js";
import { Alert, capital, plain } from "./ui.js";

let lastId = 0;

const formsOf = (schema) => (schema.anyOf ?? [schema]).filter((form) => form.type !== "null");
const isNumeric = (form) => form.type === "number" || form.type === "integer";
const isFreeText = (form) => form.type === "string" && !form.enum && !form.const;
const isNumberList = (form) => form.type === "array" && formsOf(form.items).every(isNumeric);
const fitsOneBox = (form) => isNumberList(form) || !["array", "object"].includes(form.type);
const choicesOf = (form) => form.enum ?? (form.type === "boolean" ? [true, false] : form.const && [form.const]);

export const same = (a, b) => JSON.stringify(a ?? null) === JSON.stringify(b ?? null);
export const wordsOf = (name) => capital(name.replaceAll("_", " "));
export const valuesOf = (schema) => {
  const map = formsOf(schema).find((form) => form.type === "object");
  return Object.values(map.patternProperties ?? {})[0] ?? map.additionalProperties;
};

// The editor of one property, with its label, its help and any refusal.
export function Labelled({ name, label = wordsOf(name), help, pointer, error, ...editor }) {
  const [id] = useState(() => `field-${++lastId}`);
  const control = { id, "aria-describedby": `${id}-help ${id}-error`, "aria-invalid": error ? "true" : null };
  return html`<div class="field" data-pointer=${pointer}>
    <label for=${id}>${label}</label>
    <${Editor} ...${editor} label=${label} hint=${editor.hints[name]} control=${control} />
    <small id="${id}-help">${plain(help ?? editor.hints[name]?.help ?? editor.schema.description)}</small>
    <p class="error" id="${id}-error">${error}</p>
  </div>`;
}

function Editor({ hint = {}, ...given }) {
  const { schema, value, label, onChange } = given;
  const [wantsMany, setWantsMany] = useState(false);
  const [simple, rich] = [formsOf(schema).filter(fitsOneBox), formsOf(schema).filter((form) => !fitsOneBox(form))];
  const held = value && typeof value === "object" && rich.find((form) => (form.type === "array") === Array.isArray(value));
  const form = held || ((wantsMany || !simple.length) && rich[0]);
  const props = { control: { "aria-label": label, placeholder: label }, ...given, hint, form, forms: simple };
  const Kind = !form ? (hint.among || simple.every(choicesOf) ? Choice : Box) : form.properties ? Group : form.type === "array" ? List : Pairs;
  const toggle = () => {
    setWantsMany(!form);
    onChange(!form && value != null && rich[0].type === "array" ? [value] : undefined);
  };
  const offer = form ? "Give just one" : hint.keys ? `Give one for each ${hint.keys.name.toLowerCase()}` : hint.several ?? "Give several";
  return html`<${Kind} ...${props} />
    ${simple.length > 0 && rich.length > 0 && html`<button type="button" class="link" aria-label="${offer}: ${label}" onClick=${toggle}>${offer}</button>`}`;
}

// What is being typed stays as it is for as long as it means the value.
function useDraft({ value, onChange }, read, write) {
  const [draft, setDraft] = useState();
  const change = (next) => {
    setDraft(next);
    onChange(read(next));
  };
  return [draft !== undefined && same(read(draft), value) ? draft : write(value), change];
}

function Choice({ schema, forms, hint, value, control, onChange }) {
  const offered = hint.among ?? forms.flatMap(choicesOf);
  const choices = value == null || offered.includes(value) ? offered : [value, ...offered];
  const words = (choice) => hint.words?.[choice] ?? (typeof choice === "boolean" ? (choice ? "yes" : "no") : choice);
  return html`<select ...${control} value=${choices.indexOf(value)} onChange=${(event) => onChange(choices[event.target.value])}>
    ${!hint.isNeeded && html`<option value="-1">${schema.default == null ? "(not set)" : `(default: ${words(schema.default)})`}</option>`}
    ${choices.map((choice, place) => html`<option value=${place}>${words(choice)}</option>`)}
  </select>`;
}

// What is no number is sent as text, and the service says what is wrong with it.
const numberOr = (text) => (Number.isFinite(Number(text)) ? Number(text) : text);

function readBox(text, forms, hint) {
  if (!text) return undefined;
  // A label such as 01001 must stay text.
  if (forms.some(isFreeText) && !hint.mayBeNumber?.(text)) return text;
  const words = forms.some(isNumberList) ? text.split(/[\s,;[\]]+|\bto\b/).filter((word) => word && word !== "%") : [text];
  let values = words.map((word) => numberOr(hint.isShare ? word.replace(/(?<=\d) ?%$/, "") : word));
  if (hint.isShare && (text.includes("%") || values.some((each) => each > 1))) {
    values = values.map((each) => (typeof each === "number" ? Number((each / 100).toPrecision(12)) : each));
  }
  return values.length === 1 && !forms.every(isNumberList) ? values[0] : values;
}

function Box(props) {
  const { schema, forms, hint, control } = props;
  const word = (each) => (hint.isShare && typeof each === "number" ? `${Number((100 * each).toPrecision(12))}%` : each);
  const write = (value) => [value ?? []].flat().map(word).join(", ");
  const [text, setText] = useDraft(props, (typed) => readBox(typed.trim(), forms, hint), write);
  return html`<input placeholder=${write(schema.default)} ...${control} list=${hint.list} autocomplete="off" value=${text} onInput=${(event) => setText(event.target.value)} />`;
}

function Group({ form, hints, hint, value, control, onChange, isItem }) {
  const field = (name) => html`<${Labelled} name=${name} schema=${form.properties[name]} hints=${hints} value=${value[name]}
    onChange=${(each) => onChange({ ...value, [name]: each })} />`;
  const names = Object.keys(form.properties);
  const rest = names.filter((name) => hint.few && !hint.few.includes(name));
  const [startsOpen] = useState(rest.some((name) => value?.[name]));
  return html`
    ${!isItem && html`<input type="checkbox" ...${control} checked=${Boolean(value)} onChange=${() => onChange(value ? undefined : {})} />`}
    ${value && html`<div class="group">
      <div class="fields">${(hint.few ?? names).map(field)}</div>
      ${rest.length > 0 && html`<details open=${startsOpen}><summary>More</summary><div class="fields">${rest.map(field)}</div></details>`}
    </div>`}`;
}

// `parse` makes a row of each line that is pasted, as from a spreadsheet.
function Rows({ label, rows, setRows, blank, parse, show }) {
  const group = useRef();
  const put = (place, ...added) => setRows(rows.toSpliced(place, 1, ...added));
  const add = () => {
    setRows([...rows, blank]);
    setTimeout(() => group.current.lastChild.previousSibling.querySelector("input, select, button").focus());
  };
  const remove = (place) => {
    group.current.lastChild.focus();
    put(place);
  };
  const paste = (event, place) => {
    const lines = event.clipboardData.getData("text").split("\n").map((line) => line.trim()).filter(Boolean);
    if (!parse || lines.length < 2) return;
    event.preventDefault();
    put(place, ...lines.map(parse));
  };
  return html`<div class="rows" role="group" aria-label=${label} ref=${group}>
    ${rows.map((row, place) => html`<div onPaste=${(event) => paste(event, place)}>
      ${show(row, (next) => put(place, next))}
      <button type="button" class="link" aria-label="Remove row ${place + 1} of ${label}" onClick=${() => remove(place)}>Remove</button>
    </div>`)}
    <button type="button" aria-label="Add to ${label}" onClick=${add}>Add</button>
  </div>`;
}

const orUnset = (filled, build) => (filled.length ? build(filled) : undefined);

function List(props) {
  const { form, hints, hint, label } = props;
  const [rows, setRows] = useDraft(props, (items) => orUnset(items.filter((item) => item != null), Array.from), (value) => value ?? []);
  const show = (item, onChange) => html`<${Editor} ...${{ schema: form.items, hints, hint, label, onChange }} value=${item} isItem />`;
  const parse = formsOf(form.items).some(isFreeText) && String;
  return html`<${Rows} ...${{ label, rows, setRows, show, parse }} blank=${form.items.properties && {}} />`;
}

function Pairs(props) {
  const { form, hints, hint: { keys = { name: "Name" }, values = { name: "Value" }, isNeeded }, label } = props;
  // A name without its value is sent too, so that it is refused and not overlooked.
  const read = (pairs) => orUnset(pairs.filter(([key]) => key != null).map(([key, value]) => [key, value ?? ""]), Object.fromEntries);
  const write = (value) => orUnset(Object.entries(value ?? {}), Array.from) ?? (isNeeded ? [[]] : []);
  const [rows, setRows] = useDraft(props, read, write);
  const show = ([key, value], onChange) => html`
    <${Editor} schema=${{ type: "string" }} hint=${keys} label=${keys.name} value=${key} onChange=${(next) => onChange([next, value])} />
    <${Editor} schema=${valuesOf(form)} hints=${hints} hint=${values} label=${values.name} value=${value} onChange=${(next) => onChange([key, next])} />`;
  const blank = [undefined, rows.at(-1)?.[1]];
  const parse = (line) => [line.split("\t")[0], line.split("\t")[1] ?? blank[1]];
  const [twice] = rows.find(([key], place) => key != null && rows.findIndex(([other]) => other === key) < place) ?? [];
  return html`<${Rows} ...${{ label, rows, setRows, show, blank, parse }} />${twice && html`<${Alert}>${twice} is named twice. Only its last row counts.<//>`}`;
}
