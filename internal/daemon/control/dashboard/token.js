// The API token. Every field that asks for it has the same value, which lasts until the browser's tab is closed.

import { readSetting, writeSetting } from "./fragment.js";

const fields = [...document.querySelectorAll("input[name=token]")];
const listeners = [];

export const token = () => fields[0].value.trim();

export function watchToken(listener) {
  listeners.push(listener);
  listener();
}

function store(value) {
  fields.filter((field) => field.value !== value).forEach((field) => { field.value = value; });
  try {
    sessionStorage.token = value;
  } catch {
    // A browser that blocks storage asks again after a reload.
  }
  listeners.forEach((listener) => listener());
}

function stored() {
  try {
    return sessionStorage.token ?? "";
  } catch {
    return "";
  }
}

// A link may bring the token after a #, which a browser does not send.
function takeFromLink() {
  store(readSetting("token") ?? stored());
  writeSetting("token", "");
}

fields.forEach((field) => { field.oninput = () => store(field.value); });
addEventListener("hashchange", takeFromLink);
takeFromLink();
