// Small parts that every page uses. Preact writes text only as text, so no name can become markup.

import { Unreachable } from "./api.js";
import { html, useEffect, useRef, useState } from "./preact.js";

export const when = (time) => time && new Date(time).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
export const count = (value) => value.toLocaleString("en");
export const number = (value) => value.toLocaleString("en", { maximumSignificantDigits: 3 });
export const percent = (value, signDisplay) => value.toLocaleString("en", { style: "percent", maximumFractionDigits: 1, signDisplay });
export const listed = (names) => new Intl.ListFormat("en-GB").format(names);
export const capital = (text) => text[0].toUpperCase() + text.slice(1);
export const plain = (text) => text?.replaceAll("`", "");
export const slug = (text) => text.replace(/\W+/g, "-").replace(/^-|-$/g, "").slice(0, 80);

export const Alert = ({ children }) => html`<p class="error" role="alert">${children}</p>`;

export function Table({ headings, rows }) {
  const cell = (content, place) => (place ? html`<td data-label=${content ? headings[place] : null}>${content}</td>` : html`<th scope="row">${content}</th>`);
  return html`<table>
    <thead><tr>${headings.map((text) => html`<th scope="col">${text}</th>`)}</tr></thead>
    <tbody>${rows.map((row) => html`<tr>${row.map(cell)}</tr>`)}</tbody>
  </table>`;
}

// Its content is made only while it is open.
export function Fold({ title, children }) {
  const [open, setOpen] = useState(false);
  return html`<details ontoggle=${(event) => setOpen(event.target.open)}><summary>${title}</summary>${open && children}</details>`;
}

// Gives `act`, which turns work into a handler that runs once at a time, and what last went wrong.
export function useAction() {
  const [error, setError] = useState();
  const busy = useRef(false);
  const act = (work) => async (event) => {
    event?.preventDefault();
    if (busy.current) return;
    busy.current = true;
    setError();
    try {
      await work(event);
    } catch (failure) {
      setError(failure.message);
    } finally {
      busy.current = false;
    }
  };
  return [act, error];
}

// Loads until the answer `isSettled`, and waits for a service that is out of reach.
export function useLoad(load, isSettled = () => true) {
  const [state, setState] = useState({});
  const [round, setRound] = useState(0);
  useEffect(() => {
    let [isShown, timer] = [true];
    async function attempt() {
      try {
        const data = await load();
        if (!isShown) return;
        setState({ data });
        if (!isSettled(data)) timer = setTimeout(attempt, 400);
      } catch (failure) {
        if (!isShown) return;
        setState(({ data }) => ({ data, error: failure.message }));
        if (failure instanceof Unreachable) timer = setTimeout(attempt, 3000);
      }
    }
    attempt();
    return () => {
      isShown = false;
      clearTimeout(timer);
    };
  }, [round]);
  return { ...state, reload: () => setRound((last) => last + 1) };
}
