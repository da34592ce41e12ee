// The chosen job: its progress as it runs, then its plot, summary, report and draws.

import { Fault, hasToken, isFinished, json, request, states } from "./api.js";
import { byId, element, explanation, setBadge } from "./dom.js";

const downloads = [...byId("downloads").querySelectorAll("a")];
let watching = new AbortController();

/** Shows this job, or none, from now on. `onState` hears of each change of status. */
export async function watch(id, onState) {
  watching.abort();
  const { signal } = (watching = new AbortController());
  byId("current").hidden = !id;
  if (!id) return;
  reset(id);
  try {
    for await (const state of states(id, signal)) {
      const result = state.has_result && (await json(`v1/jobs/${id}/result`, { signal }));
      if (signal.aborted) return;
      if (state instanceof Fault) {
        showNotices([state]);
        continue;
      }
      if (state.status !== byId("status").textContent) onState(state);
      showState(state, result);
      if (result?.draws) await showPlot(id, signal);
    }
  } catch (fault) {
    if (!signal.aborted) showNotices([fault]);
  }
}

function reset(id) {
  const job = `v1/jobs/${id}`;
  byId("current-id").textContent = id;
  byId("current-title").textContent = "Job";
  for (const part of ["status", "model", "facts", "notices", "tables"]) byId(part).replaceChildren();
  for (const part of ["status", "progress", "plot", "summary", "report", "downloads", "cancel", "delete"]) {
    byId(part).hidden = true;
  }
  Object.assign(byId("report"), { href: `${job}/report`, onclick: openReport });
  for (const link of downloads) {
    Object.assign(link, { href: `${job}/draws?format=${link.dataset.format}`, onclick: download });
  }
  byId("cancel").onclick = () => {
    byId("current-title").focus();
    request(`${job}/cancel`, { method: "POST" }).catch(complain);
  };
  byId("delete").onclick = () => {
    if (!confirm("Delete this job and its draws?")) return;
    request(job, { method: "DELETE" }).then(() => location.assign("#"), complain);
  };
}

function showState(state, result) {
  byId("current-title").textContent = state.name ?? "Job";
  byId("model").textContent = result?.model ?? "";
  setBadge(byId("status"), state.status).hidden = false;
  byId("progress").hidden = byId("cancel").hidden = isFinished(state);
  byId("progress").value = state.progress?.draws / state.progress?.target || 0;
  byId("delete").hidden = !isFinished(state);
  byId("summary").hidden = byId("report").hidden = byId("downloads").hidden = !result;
  showFacts(result ? resultFacts(result) : progressFacts(state));
  const cautions = result ? [...result.warnings] : [];
  if (!isFinished(state) && state.progress?.detail) cautions.push(state.progress.detail);
  showNotices(state.error ? [state.error] : [], cautions);
  if (result) byId("parameters").replaceChildren(...Object.entries(result.parameters).map(row));
  if (result) showTables(state.id, Object.keys(result.tables));
}

function showTables(id, names) {
  const link = (name) =>
    element("a", { href: `v1/jobs/${id}/tables/${name}`, download: `${name}.csv`, onclick: download }, name);
  const links = names.flatMap((name) => [" ", link(name)]);
  byId("tables").replaceChildren(...(names.length ? ["Download tables:", ...links] : []));
}

/** In a frame that runs no script. It is fetched, since a frame's own request carries no token. */
async function showPlot(id, signal) {
  const page = await (await request(`v1/jobs/${id}/plot`, { signal })).blob();
  if (signal.aborted) return;
  // A new frame each time: loading into the old one would add to the browser's history.
  const frame = Object.assign(byId("plot").cloneNode(), { src: URL.createObjectURL(page), hidden: false });
  frame.onload = () => {
    URL.revokeObjectURL(frame.src);
    const root = frame.contentDocument.documentElement;
    const fit = () => (frame.style.height = `${root.offsetHeight + 1}px`);
    new ResizeObserver(() => requestAnimationFrame(fit)).observe(root);
  };
  byId("plot").replaceWith(frame);
}

const count = (value) => Math.round(value).toLocaleString("en");
const short = (value) => Number(value.toPrecision(2)).toLocaleString("en", { maximumFractionDigits: 8 });

function progressFacts(state) {
  if (state.waiting_for) {
    const { round, sites, refused } = state.waiting_for;
    return {
      Round: count(round),
      "Waiting for": sites.join(", "),
      Refused: refused.map(({ site }) => site).join(", "),
    };
  }
  if (state.queue_position) return { "Place in the queue": count(state.queue_position) };
  if (!state.progress || isFinished(state)) return {};
  const { stage, draws, target, rate, acceptance, seconds_left: left } = state.progress;
  return {
    Stage: stage,
    Draws: `${count(draws)} of ${count(target)}`,
    Rate: rate && `${short(rate)}/s`,
    Acceptance: acceptance && `${short(100 * acceptance)}%`,
    "Time left": left && (left < 120 ? `${Math.ceil(left)} s` : `${count(left / 60)} min`),
  };
}

function resultFacts({ guarantee, method, draws, seconds }) {
  return {
    Guarantee: setBadge(element("span", {}), guarantee),
    Method: method,
    Draws: count(draws),
    Sampling: `${short(seconds.sampling)} s`,
  };
}

function showFacts(facts) {
  const known = Object.entries(facts).filter(([, value]) => value);
  const pair = ([name, value]) => element("div", {}, element("dt", {}, name), element("dd", {}, value));
  byId("facts").replaceChildren(...known.map(pair));
}

function showNotices(faults, cautions = []) {
  byId("notices").replaceChildren(
    ...faults.map((fault) => element("p", { className: "notice bad" }, ...explanation(fault))),
    ...cautions.map((message) => element("p", { className: "notice" }, ...explanation({ message }))),
  );
}

const complain = (fault) => showNotices([fault]);

function row([name, { mean, sd, quantiles }]) {
  const unit = (quantiles["0.75"] - quantiles["0.25"]) / 1.35 || sd;
  const figures = [mean, sd, quantiles["0.025"], quantiles["0.975"]];
  const cells = figures.map((value) => element("td", {}, rounded(value, unit)));
  return element("tr", {}, element("th", { scope: "row" }, element("code", {}, name)), ...cells);
}

/** To the place at which `unit` has three significant digits. */
function rounded(value, unit) {
  if (!Number.isFinite(value)) return "–";
  const exponent = (size) => Math.floor(Math.log10(size || 1));
  const place = exponent(unit || Math.abs(value)) - 2;
  const top = exponent(Math.max(Math.abs(value), unit || 0));
  const plain = top > -5 && top < 9;
  const digits = Math.min(Math.max(plain ? -place : top - place, 0), 16);
  const text = plain ? value.toFixed(digits) : value.toExponential(digits);
  return text.replace(/^-(?=[0.]+$)/, "").replaceAll("-", "−");
}

// A bare link cannot carry a token. With none, the browser follows the link itself.

async function localCopy(link) {
  const response = await request(link.href);
  return URL.createObjectURL(await response.blob());
}

async function openReport(event) {
  if (!hasToken()) return;
  event.preventDefault();
  // Opened now, because a browser allows a new tab only in answer to a click.
  const tab = open("", "_blank");
  try {
    (tab ?? window).location = await localCopy(event.currentTarget);
  } catch (fault) {
    tab?.close();
    complain(fault);
  }
}

async function download(event) {
  if (!hasToken()) return;
  event.preventDefault();
  const link = event.currentTarget;
  try {
    const href = await localCopy(link);
    element("a", { href, download: link.download }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  } catch (fault) {
    complain(fault);
  }
}
