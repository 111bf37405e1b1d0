// The card that shows a job that has succeeded.

import * as api from "./api.js";
import { byId, element, note } from "./dom.js";
import { figuresOf } from "./figures.js";
import { choices, showPlots } from "./plots.js";
import { number, table, tile } from "./tables.js";

// Each is a job with its figures.
let shown = null;
let kept = null;

// A result is not compared with itself.
const compared = () => (kept?.job === shown.job ? null : kept);

function draw() {
  const { job, leading, tables, dates } = shown;
  const other = compared();
  byId("leading").replaceChildren(...leading.map(tile));
  byId("tables").replaceChildren(...tables.map((each) => table(each, other?.tables)));
  byId("keep").hidden = kept?.job === job;
  byId("forget").hidden = !kept;
  byId("kept").textContent = other
    ? `Dashed curves, and figures after "was", are those of: ${other.name}`
    : (kept && "Kept. Change the spec and solve again.") || "";
  showPlots(job, dates, other?.job);
}

export async function showResult(job) {
  const { spec } = await api.fields(job, ["spec"]);
  const figures = await figuresOf(job, spec);
  const seconds = (Date.parse(job.finished_at) - Date.parse(job.started_at)) / 1000;
  const warnings = [...(job.headline.warnings ?? []), ...(figures.failures ?? [])];
  const kind = `${job.model}, ${job.task}`.replaceAll("_", " ");
  shown = { job, ...figures, name: spec.description?.trim().split("\n")[0] || kind };
  byId("heading").textContent = shown.name;
  byId("facts").textContent = `${kind}: solved in ${number(seconds, 2)} s${warnings.length ? "" : ", with no warnings"}`;
  byId("warnings").replaceChildren(...warnings.map(({ code, message }) => note("warning", `${code}:`, message)));
  byId("panel").value = "";
  draw();
  byId("empty").hidden = true;
  byId("result").hidden = false;
  // On a narrow screen the result lies below the editor.
  if (byId("result").offsetTop > byId("editor").offsetTop) byId("result").scrollIntoView({ behavior: "smooth" });
}

/** Saves one of the job's files, such as `result.npz`. */
export async function download(name) {
  const { job } = shown;
  const query = name.startsWith("plot") ? `?${choices(compared()?.job)}` : "";
  const href = URL.createObjectURL(await api.file(job, name + query));
  const suffix = name.split(".")[1] ?? "json";
  element("a", { href, download: `${job.model}-${job.id.slice(0, 8)}.${suffix}` }).click();
  // Some browsers read it only after the user has chosen a folder.
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

function keep(result) {
  kept = result;
  draw();
}

byId("keep").onclick = () => keep(shown);
byId("forget").onclick = () => keep(null);
byId("panel").onchange = draw;
