// The curl and Python calls for the spec in the editor, and their copy buttons.

import * as api from "./api.js";
import { byId } from "./dom.js";
import { curlCall, pythonCall } from "./source.js";

export function showCalls(text) {
  byId("curl").textContent = curlCall(text, api.address, api.hasKey());
  byId("python").textContent = pythonCall(text, api.address, api.hasKey());
}

async function copy(code) {
  try {
    await navigator.clipboard.writeText(code.textContent);
    return true;
  } catch {
    // Over plain HTTP, only loopback has the clipboard API.
    getSelection().selectAllChildren(code);
    return document.execCommand("copy");
  }
}

for (const button of document.querySelectorAll("[data-copy]")) {
  button.onclick = async () => {
    button.textContent = (await copy(byId(button.dataset.copy))) ? "Copied" : "Press Ctrl+C";
    setTimeout(() => (button.textContent = "Copy"), 2000);
  };
}
