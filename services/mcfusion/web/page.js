// The list of jobs, and the address, whose fragment names the job on show.

import { isFinished, json } from "./api.js";
import { watch } from "./current.js";
import { byId, element, setBadge } from "./dom.js";
import { blame, startEditor } from "./editor.js";

const PAGE = 10;
const LONGEST_PAGE = 1000;
const REFRESH_MS = 2000;
const WHEN = { month: "short", day: "numeric", hour: "2-digit", minute: "2-digit" };
const submitted = new Map();
let limit = PAGE;
let timer;
let latest;

const chosen = () => /^#(\w+)$/.exec(location.hash)?.[1];

async function refresh() {
  clearTimeout(timer);
  const asked = (latest = json(`v1/jobs?limit=${limit}`));
  try {
    const { jobs, next } = await asked;
    if (asked !== latest) return;
    showJobs(jobs);
    byId("more").hidden = !next || limit === LONGEST_PAGE;
    byId("jobs-note").textContent = jobs.length ? "" : "None yet. Run the example to see one here.";
    if (!jobs.every(isFinished)) timer = setTimeout(refresh, REFRESH_MS);
  } catch (fault) {
    byId("jobs-note").textContent = `${fault.message} Refresh to try again.`;
  }
}

function showJobs(jobs) {
  const focused = document.activeElement.closest("#jobs a")?.hash;
  byId("jobs").replaceChildren(...jobs.map((job) => element("li", {}, entry(job))));
  if (focused) byId("jobs").querySelector(`[href="${focused}"]`)?.focus({ preventScroll: true });
}

function entry({ id, name, status, created_at: created, waiting_for: waiting }) {
  return element(
    "a",
    { href: `#${id}`, ariaCurrent: String(id === chosen()) },
    element("span", { className: "name", title: name ?? id }, name ?? `Job ${id.slice(0, 8)}`),
    element("small", {}, waiting ? waitingNote(waiting) : new Date(created).toLocaleString(undefined, WHEN)),
    setBadge(element("span", {}), status),
  );
}

function waitingNote({ sites }) {
  return `waiting for ${sites.length > 2 ? `${sites.length} sites` : sites.join(" and ")}`;
}

function route() {
  refresh();
  watch(chosen(), ({ id, error }) => {
    refresh();
    if (error) blame(error, submitted.get(id));
  });
  if (chosen()) byId("current-title").focus();
}

byId("refresh").onclick = refresh;
byId("more").onclick = () => {
  limit = Math.min(4 * limit, LONGEST_PAGE);
  refresh();
};
addEventListener("hashchange", route);
startEditor((id, text) => {
  submitted.set(id, text);
  location.hash = id;
});
route();
