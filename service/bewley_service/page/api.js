// Calls to the server. All use fetch, since links, images and EventSource cannot carry an API key.

const KEY = "bewley-api-key";
const KEY_IN_LINK = "#key=";
const RETRIES = 15;

let key = "";
try {
  key = sessionStorage.getItem(KEY) ?? "";
} catch {
  // Storage is blocked, so a key lasts until the page is left.
}

export const address = new URL(".", document.baseURI).href.slice(0, -1);
export const hasKey = () => key !== "";

export function useKey(given) {
  key = given;
  try {
    sessionStorage.setItem(KEY, key);
  } catch {
    // Storage is blocked, so the key is kept only in memory.
  }
}

/** Takes the key from the link that the server prints. It is in the fragment, which a browser sends to no server. */
export function useLinkedKey() {
  if (!location.hash.startsWith(KEY_IN_LINK)) return false;
  useKey(location.hash.slice(KEY_IN_LINK.length));
  // After history.replaceState, the browser would still list the link among the pages visited.
  location.replace("#");
  return true;
}

/** An error in the server's own form: `code`, `detail` and `errors`. */
export class Problem extends Error {
  constructor({ code, detail, errors = [] }) {
    super(detail);
    Object.assign(this, { code, errors });
  }
}

async function call(path, options = {}) {
  const headers = { ...options.headers, ...(key && { Authorization: `Bearer ${key}` }) };
  const response = await fetch(address + path, { ...options, headers }).catch(() => {
    throw new Problem({ code: "unavailable", detail: "The server cannot be reached." });
  });
  if (response.ok) return response;
  // A proxy's errors are not in that form.
  const fallback = { code: "unavailable", detail: `The server answered with status ${response.status}.` };
  throw new Problem({ ...fallback, ...(await response.json().catch(() => ({}))) });
}

// Not the job's own links, which have a proxy's prefix only if the server was told it.
const pathOf = (job) => `/v1/jobs/${job.id}`;

export const get = async (path) => (await call(path)).json();
export const file = async (job, name) => (await call(`${pathOf(job)}/${name}`)).blob();
export const fields = (job, names) => get(`${pathOf(job)}/result?fields=${names.map(encodeURIComponent)}`);
export const cancel = async (job) => (await call(`${pathOf(job)}/cancel`, { method: "POST" })).json();

export async function submit(text) {
  const options = { method: "POST", headers: { "Content-Type": "application/json" }, body: text };
  return (await call("/v1/jobs", options)).json();
}

/** Reports each state of the job, and returns the last. A broken stream is opened again. */
export async function follow(job, report) {
  for (let failures = 1; ; failures++) {
    try {
      for await (job of events(await call(`${pathOf(job)}/events`))) {
        failures = 1;
        report(job);
      }
    } catch (error) {
      if (error instanceof Problem && error.code !== "unavailable") throw error;
    }
    if (job.finished_at) return job;
    if (failures > RETRIES) {
      throw new Problem({ code: "unavailable", detail: `The server is away. Job ${job.id} may still be running.` });
    }
    await new Promise((resolve) => setTimeout(resolve, 1000));
  }
}

async function* events(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let chunk; !(chunk = await reader.read()).done; ) {
    const lines = (rest + chunk.value).split("\n");
    rest = lines.pop();
    for (const line of lines) if (line.startsWith("data:")) yield JSON.parse(line.slice(5));
  }
}
