// Signing in, and keeping the page up to date.

import { prose, render } from "./view.js";

const REFRESH_MS = 2000;
/** Longer than the service waits for silent nodes by default. */
const TIMEOUT_MS = 90_000;
const ROUNDS = 40;
const TOKEN = `pruw token ${location.pathname}`;

/** @type {(id: string) => HTMLElement} */
const byId = (id) => document.getElementById(id);

class Refused extends Error {}

/** @type {(path: string, token: string) => Promise<object>} */
async function get(path, token) {
  const headers = { Authorization: `Bearer ${token}` };
  const signal = AbortSignal.timeout(TIMEOUT_MS);
  const response = await fetch(path, { headers, signal, cache: "no-store" });
  const body = await response.json();
  if (response.ok) return body;
  throw response.status === 401 ? new Refused(body.detail) : new Error(body.detail);
}

/** @type {(message: string) => void} */
function showError(message) {
  byId("error").replaceChildren(...prose(message));
  byId("error").hidden = !message;
}

/** @type {(message: string) => void} */
function signOut(message) {
  session += 1;
  sessionStorage.removeItem(TOKEN);
  byId("board").hidden = byId("sign-out").hidden = true;
  byId("sign-in").hidden = false;
  byId("health").replaceChildren();
  byId("name").textContent = document.title = "pruw";
  byId("token").focus();
  showError(message);
}

/** Counts sign-ins and sign-outs, so that a late answer to an earlier one is ignored. */
let session = 0;

/** @type {(token: string) => Promise<void>} */
async function follow(token) {
  const mine = ++session;
  let rounds = [];
  while (mine === session) {
    try {
      const [model, status] = await Promise.all([get("v1/model", token), get("v1/status", token)]);
      if (status.version !== (rounds[0]?.round ?? 0)) {
        // The nodes' table says why, if the history cannot be had.
        ({ rounds } = await get(`v1/rounds?limit=${ROUNDS}`, token).catch(() => ({ rounds })));
      }
      if (mine !== session) return;
      sessionStorage.setItem(TOKEN, token);
      render(model, status, rounds);
      byId("board").hidden = byId("sign-out").hidden = false;
      byId("sign-in").hidden = true;
      document.body.classList.remove("stale");
      showError("");
    } catch (error) {
      if (mine !== session) return;
      if (error instanceof Refused) return signOut(`Not signed in: ${error.message}.`);
      document.body.classList.add("stale");
      showError(`The conductor does not answer (${error.message}). Trying again.`);
    }
    await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
  }
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  const token = byId("token").value.trim();
  byId("token").value = "";
  if (/^[!-~]+$/.test(token)) follow(token);
  else signOut("Not signed in: a token has only visible ASCII characters.");
});
byId("sign-out").addEventListener("click", () => signOut(""));

const kept = sessionStorage.getItem(TOKEN);
if (kept) follow(kept);
else signOut("");
