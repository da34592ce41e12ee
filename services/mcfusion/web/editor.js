// The new job: its text, the examples, uploads, and faults shown beside their field.

import { json, upload } from "./api.js";
import { byId, element, showFault } from "./dom.js";
import { EXAMPLES } from "./examples.js";
import { fields, lineEnd, lineStart, locate } from "./fields.js";

const DRAFT = "mcfusion-draft";
const [job, example, notice, run] = ["job", "example", "job-error", "run"].map(byId);
const ownOption = element("option", { value: "own" }, "Your own job");

/** `onSubmitted` gets the id of each job that the server accepts. */
export function startEditor(onSubmitted) {
  example.append(...EXAMPLES.map(({ title }, value) => element("option", { value }, title)));
  if (sessionStorage.getItem(DRAFT)) chooseOwn();
  loadChoice();
  example.onchange = loadChoice;
  job.oninput = edited;
  byId("files").onchange = ({ target }) => uploadChosen(target);
  byId("editor").onkeydown = (event) => {
    if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) run.click();
  };
  byId("editor").onsubmit = (event) => {
    event.preventDefault();
    if (run.ariaDisabled !== "true") submit(onSubmitted);
  };
  new ResizeObserver(placeNotice).observe(job);
}

/** Without `disabled`, which would take the keyboard's focus away. */
async function whileBusy(label, work) {
  Object.assign(run, { ariaDisabled: "true", textContent: label });
  try {
    return await work;
  } finally {
    Object.assign(run, { ariaDisabled: "false", textContent: "Run job" });
  }
}

async function loadChoice() {
  const choice = example.value;
  const { job: text, table } = EXAMPLES[choice] ?? { job: sessionStorage.getItem(DRAFT) };
  job.value = text;
  show(null);
  if (!table) return;
  try {
    const { path } = await whileBusy("Uploading…", upload([table()]));
    if (example.value !== choice) return;
    job.value = text.replace("TABLE", path);
    show(null);
  } catch (fault) {
    show(fault);
  }
}

function chooseOwn() {
  example.append(ownOption);
  example.value = ownOption.value;
}

function edited() {
  sessionStorage.setItem(DRAFT, job.value);
  chooseOwn();
  // The message moves out of the way, and stays until the job is run again.
  markLine(null);
}

async function submit(onSubmitted) {
  show(null);
  const headers = { "Content-Type": "application/yaml" };
  try {
    const sent = json("v1/jobs", { method: "POST", headers, body: job.value });
    onSubmitted((await whileBusy("Checking…", sent)).id, job.value);
  } catch (fault) {
    show(fault);
  }
}

/** Blames a fault that came up during a run on its field, if the job is still in the editor. */
export function blame(fault, text) {
  if (text === job.value && fault.field) show(fault);
}

function show(fault) {
  showFault(notice, fault);
  job.ariaInvalid = String(Boolean(fault));
  const offset = fault && locate(job.value, fault);
  markLine(offset);
  if (offset !== null) {
    job.focus();
    job.setSelectionRange(lineEnd(job.value, offset), lineEnd(job.value, offset));
  }
  if (fault) notice.scrollIntoView({ block: "nearest" });
}

function markLine(offset) {
  const text = `${job.value}\n`;
  if (offset === null) {
    byId("mirror").replaceChildren(text);
  } else {
    const [start, end] = [lineStart(text, offset), lineEnd(text, offset) + 1];
    const line = element("mark", {}, text.slice(start, end));
    byId("mirror").replaceChildren(text.slice(0, start), line, text.slice(end));
  }
  placeNotice();
}

function placeNotice() {
  const line = byId("mirror").querySelector("mark");
  notice.classList.toggle("beside", Boolean(line));
  notice.style.top = line ? `${line.offsetTop + line.offsetHeight}px` : "";
}

async function uploadChosen(input) {
  if (!input.files.length) return;
  showFault(byId("files-error"), null);
  try {
    const { paths } = await whileBusy("Uploading…", upload(input.files));
    const names = paths.map((path) => path.split("/").at(-1)).join(", ");
    const use = element("button", { type: "button", onclick: () => useAsData(paths) }, "Use as data");
    byId("uploads").append(element("li", {}, element("code", {}, names), use));
  } catch (fault) {
    showFault(byId("files-error"), fault);
  }
  input.value = "";
}

/** Sets the `data` that is nearest to the cursor. With none to set, the paths go at the cursor. */
function useAsData(paths) {
  const text = job.value;
  const away = ({ start }) => Math.abs(start - job.selectionStart);
  const keys = [...fields(text)].filter(([name]) => name.endsWith("].data")).map(([, key]) => key);
  const [key] = keys.sort((a, b) => away(a) - away(b));
  const value = JSON.stringify(paths.length > 1 ? paths : paths[0]);
  if (key) {
    const old = /^ *(?:"(?:[^"\\]|\\.)*"|'[^']*'|\[[^\]]*\]|(?:\s*- [^\n:]*$)+|[^\n,}]*)/my;
    job.setRangeText(` ${value}`, key.end, key.end + old.exec(text.slice(key.end))[0].length, "end");
  } else {
    job.setRangeText(value, job.selectionStart, job.selectionEnd, "end");
  }
  edited();
  job.focus();
}
