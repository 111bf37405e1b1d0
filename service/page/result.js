// The card that shows a job that has succeeded.

import * as api from "./api.js";
import { byId, element, note } from "./dom.js";
import { figuresOf } from "./figures.js";
import { showPlots } from "./plots.js";
import { number, table, tile } from "./tables.js";

let shown = null;

export async function showResult(job) {
  const { leading, tables, failures = [], dates } = await figuresOf(job);
  const seconds = (Date.parse(job.finished_at) - Date.parse(job.started_at)) / 1000;
  const warnings = [...(job.headline.warnings ?? []), ...failures];
  shown = job;
  byId("heading").textContent = `${job.model}, ${job.task}`.replaceAll("_", " ");
  byId("facts").textContent = `Solved in ${number(seconds, 2)} s${warnings.length ? "" : ", with no warnings"}`;
  byId("warnings").replaceChildren(...warnings.map(({ code, message }) => note("warning", `${code}:`, message)));
  byId("leading").replaceChildren(...leading.map(tile));
  byId("tables").replaceChildren(...tables.map(table));
  showPlots(job, dates);
  byId("empty").hidden = true;
  byId("result").hidden = false;
  // On a narrow screen the result lies below the editor.
  if (byId("result").offsetTop > byId("editor").offsetTop) byId("result").scrollIntoView({ behavior: "smooth" });
}

/** Saves one of the job's files, such as `result.npz`. */
export async function download(name) {
  const job = shown;
  const href = URL.createObjectURL(await api.file(job, name));
  const suffix = name.split(".")[1] ?? "json";
  element("a", { href, download: `${job.model}-${job.id.slice(0, 8)}.${suffix}` }).click();
  // Some browsers read it only after the user has chosen a folder.
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
