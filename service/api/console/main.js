// Shows the page that the address's fragment names.

import { jobPage } from "./job.js";
import { datasetsPage, jobsPage, schedulePage, schedulesPage } from "./lists.js";
import { html, render } from "./preact.js";
import { studyPage } from "./study.js";
import { homePage, uploadPage } from "./upload.js";

// Each section's list, and its page for one item.
const SECTIONS = new Map([
  ["new", [homePage, uploadPage]],
  ["datasets", [datasetsPage, studyPage]],
  ["jobs", [jobsPage, jobPage]],
  ["schedules", [schedulesPage, schedulePage]],
]);
const main = document.querySelector("main");
let latest;

async function show(event) {
  const [route, search] = location.hash.split("?");
  const [, section = "", name] = route.split("/");
  const [list, item] = SECTIONS.get(section) ?? [homePage, homePage];
  const query = new URLSearchParams(search);
  render(html`<p>Loading…</p>`, main);
  const page = (latest = (name ? item(name, query) : list(query)).catch((error) => html`<h1>This page could not be shown</h1><p class="error">${error.message}</p>`));
  const content = await page;
  if (page !== latest) return;
  render(html`<div>${content}</div>`, main);
  const heading = main.querySelector("h1");
  document.title = `${heading.textContent} · Elsewise`;
  for (const link of document.querySelectorAll("header a")) link.ariaCurrent = link.hash === `#/${section}` ? "page" : null;
  if (event) {
    // A keyboard or a screen reader goes on from the top of the new page.
    heading.tabIndex = -1;
    heading.focus({ preventScroll: true });
    scrollTo(0, 0);
  }
}

main.replaceChildren();
addEventListener("hashchange", show);
show();
