// The result of a change. It lies over the page, so that it moves nothing.

import { byId } from "./dom.js";

const [text, close] = byId("notice").children;
let timer;

function clear() {
  text.replaceChildren();
  close.hidden = true;
}

// notify keeps a notice that has warnings until it is closed.
export function notify(action, name, warnings = []) {
  const isolated = document.createElement("bdi"); // a right-to-left name must not reorder the words around it
  isolated.textContent = name;
  text.replaceChildren(`${action} `, isolated, ".", ...warnings.map((warning) => `\nWarning: ${warning}`));
  close.hidden = false;
  clearTimeout(timer);
  if (warnings.length === 0) {
    timer = setTimeout(clear, 4000);
  }
}

close.onclick = clear;
