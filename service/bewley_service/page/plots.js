// A job's plots, and the control that steps through its snapshots.

import * as api from "./api.js";
import { byId, element, note } from "./dom.js";
import { number } from "./tables.js";

/** A figure that shows the plot last asked for. It fetches one at a time, so dragging a slider skips some. */
class Frame {
  #figure;
  #urls = new Map();
  #wanted = null;
  #isFetching = false;

  constructor(figure) {
    this.#figure = figure;
  }

  clear() {
    this.#urls.forEach((url) => URL.revokeObjectURL(url));
    this.#urls.clear();
    this.#wanted = null;
    this.#figure.replaceChildren(element("p", { className: "hint" }, "Drawing…"));
  }

  async show(job, name, alt) {
    this.#wanted = { job, name, alt };
    if (this.#isFetching) return;
    this.#figure.ariaBusy = this.#isFetching = true;
    while (this.#wanted) {
      const asked = this.#wanted;
      const shown = await this.#image(asked).catch((error) => note("bad", "No plot:", error.message));
      if (asked !== this.#wanted) continue;
      this.#figure.replaceChildren(shown);
      this.#wanted = null;
    }
    this.#figure.ariaBusy = this.#isFetching = false;
  }

  async #image({ job, name, alt }) {
    const key = `${job.id}/${name}`;
    if (!this.#urls.has(key)) this.#urls.set(key, URL.createObjectURL(await api.file(job, name)));
    const image = element("img", { src: this.#urls.get(key), alt });
    await image.decode();
    return image;
  }
}

const main = new Frame(byId("plot"));
const snapshot = new Frame(byId("snapshot-plot"));
const slider = byId("snapshot");

/** The query of a plot: which panel, and which job to compare. */
export function choices(other, panel = byId("panel").value.trim()) {
  return new URLSearchParams({ ...(other && { compare: other.id }), ...(panel && { panel }) });
}

export function showPlots(job, dates, other) {
  const width = byId("editor").closest("main").clientWidth;
  const columns = `columns=${width < 560 ? 1 : width < 900 ? 2 : 3}`;
  main.clear();
  snapshot.clear();
  main.show(job, `plot.png?${columns}&${choices(other)}`, `Plots of the ${job.model} result`);
  byId("snapshots").hidden = !dates;
  if (!dates) return;
  const step = (index) => {
    const date = `t = ${number(dates[index], 4)}`;
    slider.value = index;
    slider.ariaValueText = byId("date").value = date;
    byId("earlier").disabled = index === 0;
    byId("later").disabled = index === dates.length - 1;
    snapshot.show(job, `plot.png?snapshot=${index}&${columns}&${choices(other, "")}`, `The economy at ${date}`);
  };
  slider.max = dates.length - 1;
  slider.oninput = () => step(slider.valueAsNumber);
  byId("earlier").onclick = () => step(slider.valueAsNumber - 1);
  byId("later").onclick = () => step(slider.valueAsNumber + 1);
  step(0);
}
