// What the page's controls do.

import * as api from "./api.js";
import { showCalls } from "./calls.js";
import { byId, element } from "./dom.js";
import { draftOf, keepDraft, linkedSpec, linkTo } from "./drafts.js";
import * as editor from "./editor.js";
import { showEquations } from "./equations.js";
import { download, showResult } from "./result.js";
import { layOut } from "./source.js";
import { number } from "./tables.js";

const FIRST_EXAMPLE = "aiyagari";
// The picker's entry for a spec that came in a link.
const LINKED = "linked";
const STATUS = { queued: "Waiting for a worker…", running: "Solving…", succeeded: "Fetching the figures…" };

const picker = byId("example");
// The example that the editor holds, and its text before any edit.
let shown = { name: null, text: null };
let solvedText = null;
let isSolving = false;

/** Runs what the user asked for, and shows why if it fails. */
async function attempt(action) {
  byId("problem").hidden = true;
  try {
    await action();
  } catch (error) {
    if (error.code === "unauthorized") return askForKey();
    byId("problem").replaceChildren(element("b", {}, `${error.code ?? "error"}:`), " ", error.message);
    byId("problem").hidden = false;
    byId("problem").scrollIntoView({ block: "nearest" });
    if (!(error instanceof api.Problem)) throw error;
  }
}

function askForKey() {
  byId("key-form").hidden = false;
  byId("key-note").textContent = api.hasKey() ? "This server does not know that key." : "This server needs an API key.";
  byId("key").focus();
}

function arrive() {
  if (api.useLinkedKey()) return; // which changes the address, and so leads here again
  attempt(picker.options.length && byId("key-form").hidden ? followAddress : listExamples);
}

async function listExamples() {
  const { examples } = await api.get("/v1/examples");
  const options = examples.map(({ name, description }) => new Option(`${name}: ${description}`, name));
  byId("key-form").hidden = true;
  picker.replaceChildren(...options);
  await followAddress();
}

async function followAddress() {
  const linked = linkedSpec();
  if (linked !== null) keepDraft(LINKED, linked);
  const names = [...picker.options].map(({ value }) => value);
  if (draftOf(LINKED) !== null && !names.includes(LINKED)) {
    picker.prepend(new Option("The spec from a link", LINKED));
    names.push(LINKED);
  }
  const wanted = linked === null ? location.hash.slice(1) : LINKED;
  picker.value = names.includes(wanted) ? wanted : FIRST_EXAMPLE;
  await loadExample();
}

async function loadExample() {
  const name = picker.value;
  // A link's spec leaves the address, or a reload would put it back over the user's edits.
  history.replaceState(null, "", `#${name}`);
  byId("solve").disabled = true;
  try {
    const text = name === LINKED ? null : layOut(await api.get(`/v1/examples/${name}`));
    if (name !== picker.value) return;
    shown = { name, text };
    editor.setText(draftOf(name) ?? text);
  } finally {
    if (name === picker.value) refresh();
  }
}

function refresh() {
  const text = editor.text();
  if (shown.name) keepDraft(shown.name, text === shown.text ? null : text);
  showCalls(text);
  showEquations(text);
  byId("reset").hidden = shown.text === null || text === shown.text;
  byId("stale").hidden = text === solvedText;
  byId("solve").disabled = isSolving;
}

async function solve() {
  const text = editor.text();
  isSolving = true;
  refresh();
  editor.showFaults([]);
  byId("status").textContent = "Checking…";
  try {
    const job = await watch(await api.submit(text));
    if (job.error) throw new api.Problem(job.error);
    if (job.status === "succeeded") {
      await showResult(job);
      solvedText = text;
    }
    byId("status").textContent = job.status === "succeeded" ? "Solved" : "Cancelled";
  } catch (error) {
    byId("status").textContent = "Not solved";
    // The faults' places hold only for the text that was sent.
    if (!error.errors?.length || text !== editor.text()) throw error;
    editor.showFaults(error.errors);
  } finally {
    isSolving = false;
    refresh();
  }
}

async function watch(job) {
  byId("cancel").onclick = () => attempt(() => api.cancel(job));
  byId("cancel").hidden = byId("running").hidden = false;
  showProgress(job);
  try {
    return await api.follow(job, showProgress);
  } finally {
    byId("cancel").hidden = byId("running").hidden = true;
  }
}

function showProgress({ status, progress }) {
  const { stage, fraction, iteration, residual } = progress ?? {};
  const label = STATUS[status] ?? "";
  // A screen reader would repeat it at each event.
  if (byId("status").textContent !== label) byId("status").textContent = label;
  if (fraction) byId("bar").value = fraction;
  else byId("bar").removeAttribute("value");
  const facts = [stage, iteration && `iteration ${iteration}`, residual && `residual ${number(residual, 2)}`];
  byId("stage").textContent = facts.filter(Boolean).join(" · ");
}

picker.onchange = () => attempt(loadExample);
window.onhashchange = arrive;
byId("reset").onclick = () => editor.setText(shown.text);
byId("link").onclick = async () => {
  const link = linkTo(editor.text());
  try {
    await navigator.clipboard.writeText(link);
    byId("status").textContent = "The link is copied";
  } catch {
    // Over plain HTTP, only loopback has the clipboard API.
    prompt("Copy this link", link);
  }
};
byId("solve").onclick = () => attempt(solve);
byId("spec").addEventListener("input", refresh);
byId("spec").onkeydown = (event) => {
  if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) byId("solve").click();
};
byId("key-form").onsubmit = (event) => {
  event.preventDefault();
  api.useKey(byId("key").value.trim());
  attempt(listExamples);
};
for (const button of document.querySelectorAll("[data-download]")) {
  button.onclick = async () => {
    button.disabled = true;
    await attempt(() => download(button.dataset.download)).finally(() => (button.disabled = false));
  };
}
arrive();
