// The REST service. Every call goes through fetch, which can carry the token.

import { byId } from "./dom.js";

const TOKEN = "mcfusion-token";
const RECONNECT_MS = 1500;
let asking = null;

export class Fault extends Error {
  constructor({ message, code, field }) {
    super(message);
    Object.assign(this, { code, field });
  }
}

export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;

/** Resolves to whether a token was given. Calls that are refused together share one dialog. */
function askForToken() {
  asking ??= new Promise((resolve) => {
    const dialog = byId("token-dialog");
    byId("token-error").hidden = !hasToken();
    sessionStorage.removeItem(TOKEN);
    dialog.returnValue = "";
    dialog.onclose = () => {
      if (dialog.returnValue) sessionStorage.setItem(TOKEN, byId("token").value.trim());
      byId("token").value = "";
      asking = null;
      resolve(hasToken());
    };
    dialog.showModal();
  });
  return asking;
}

export async function request(path, options = {}) {
  const token = sessionStorage.getItem(TOKEN);
  const headers = { ...options.headers, ...(token && { Authorization: `Bearer ${token}` }) };
  const response = await fetch(path, { ...options, headers }).catch(() => {
    throw new Fault({ code: "offline", message: "The server does not answer." });
  });
  if (response.ok) return response;
  if (response.status === 401) {
    const renewed = hasToken() && sessionStorage.getItem(TOKEN) !== token;
    if (renewed || (await askForToken())) return request(path, options);
    throw new Fault({ code: "unauthorized", message: "This server needs a token." });
  }
  // A proxy in front of the service answers in its own way.
  const body = await response.json().catch(() => ({}));
  throw new Fault(body.error ?? { message: `The server answered ${response.status}.` });
}

export const json = async (path, options) => (await request(path, options)).json();

export function upload(files) {
  const body = new FormData();
  for (const file of files) body.append("file", file);
  return json("v1/files", { method: "POST", body });
}

/** A job's states, up to its last. A lost connection gives a `Fault`, and is then tried again. */
export async function* states(id, signal) {
  while (!signal.aborted) {
    try {
      const response = await request(`v1/jobs/${id}/events`, { signal });
      for await (const line of lines(response)) {
        if (!line.startsWith("data:")) continue;
        const state = JSON.parse(line.slice("data:".length));
        yield state;
        if (isFinished(state)) return;
      }
    } catch (error) {
      if (["not_found", "unauthorized", "forbidden"].includes(error.code)) throw error;
      yield new Fault({ message: "The connection to the server is lost. Trying again…" });
    }
    await new Promise((resolve) => setTimeout(resolve, RECONNECT_MS));
  }
}

export const isFinished = (state) => !["queued", "running"].includes(state.status);

async function* lines(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let piece = await reader.read(); !piece.done; piece = await reader.read()) {
    const found = (rest + piece.value).split("\n");
    rest = found.pop();
    yield* found;
  }
}
