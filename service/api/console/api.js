// The public API. Paths are relative, so the console works under any prefix.

const KEY = `elsewise key ${location.pathname}`;
let asking, described;

export class Unreachable extends Error {}

export class Refusal extends Error {
  constructor(problem) {
    super(problem.detail);
    this.errors = problem.errors ?? [];
  }
}

export const hasKey = () => Boolean(sessionStorage.getItem(KEY));

export async function send(path, options = {}) {
  for (;;) {
    const key = sessionStorage.getItem(KEY);
    const headers = { ...options.headers, ...(key && { Authorization: `Bearer ${key}` }) };
    const response = await fetch(path, { ...options, headers }).catch(() => {
      throw new Unreachable("The service is out of reach. Try again in a moment.");
    });
    if (response.ok) return response;
    if ([502, 504].includes(response.status)) throw new Unreachable(`The service's proxy answered ${response.status}. Try again in a moment.`);
    if (response.status !== 401) {
      throw new Refusal(await response.json().catch(() => ({ detail: `The service answered ${response.status}.` })));
    }
    if (key === sessionStorage.getItem(KEY)) await (asking ??= askForKey(key).finally(() => (asking = null)));
  }
}

export const get = async (path, headers) => (await send(path, { headers })).json();

export async function write(method, path, document, conditions) {
  const headers = { "Content-Type": "application/json", ...conditions };
  return (await send(path, { method, headers, body: JSON.stringify(document) })).json();
}

export const ONLY_IF_NEW = { "If-None-Match": "*" };

export const openapi = async () => (described ??= await get("openapi.json"));

// The named schema, with its references written out.
export function schemaOf({ components }, name) {
  const inline = (_, part) => (part?.$ref ? { ...schemaOf({ components }, part.$ref.split("/").pop()), description: part.description } : part);
  return JSON.parse(JSON.stringify(components.schemas[name]), inline);
}

export const pathOf = (collection, name) => `v1/${collection}/${encodeURIComponent(name)}`;

// A plain link could not send the key.
export function saveAs(name, content) {
  const link = Object.assign(document.createElement("a"), { href: URL.createObjectURL(content), download: name });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

function askForKey(refused) {
  const dialog = document.querySelector("dialog");
  const input = dialog.querySelector("input");
  dialog.querySelector("p").textContent = refused
    ? "That key is unknown, revoked or expired. Ask the operator for a new one."
    : "The operator makes one with: elsewise keys create --tenant NAME";
  dialog.returnValue = input.value = "";
  dialog.showModal();
  return new Promise((resolve, reject) => {
    dialog.onclose = () => {
      if (!dialog.returnValue) return reject(new Error("This service needs a key. Reload the page to give one."));
      sessionStorage.setItem(KEY, input.value.trim());
      input.value = "";
      resolve();
    };
  });
}
