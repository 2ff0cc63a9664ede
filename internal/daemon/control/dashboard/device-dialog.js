// The dialog that pauses, resumes or limits a device. Updates of the page never write to it, so typed text stays.

import { change } from "./api.js";
import { byId, setText } from "./dom.js";
import { deviceName } from "./format.js";
import { notify } from "./notice.js";
import { addressesOf, limiting, pausing, removal } from "./restrictions.js";
import { token } from "./token.js";

const dialog = byId("device-dialog");
const form = byId("device-form");
const fields = form.elements;
const outcome = form.querySelector("output");

const ACTIONS = { pause: "Pause", resume: "Resume", limit: "Limit" };

// shown has the dialog's action, and a function that returns the device as it is now.
let shown;
let sending = false;
let tokenRefused = false;

// A bare number is in Mbit/s. Anything else goes to the router as typed, which knows the units and words the errors.
const toRate = (text) => /^\d*[.,]?\d+$/.test(text.trim()) ? `${Number(text.replace(",", "."))}mbit` : text.trim();
const fromRate = (value = "") => value.replace(/^([\d.]+)mbit$/, "$1");

export function openDialog(action, current) {
  shown = { action, current };
  const device = current();
  const [verb, name] = byId("device-title").children;
  setText(verb, ACTIONS[action]);
  setText(name, deviceName(device));
  setText(byId("device-addresses"), [...new Set(addressesOf(device))].slice(0, 6).join(", "));
  form.querySelectorAll("[data-for]").forEach((part) => { part.hidden = part.dataset.for !== action; });
  byId("device-token").hidden = Boolean(token()) && !tokenRefused;
  fields.download.value = fromRate(device.limit[0]?.download);
  fields.upload.value = fromRate(device.limit[0]?.upload);
  fields.unlimit.hidden = action !== "limit" || device.limit.length === 0;
  setText(fields.confirm, ACTIONS[action]);
  setText(outcome, "");
  if (!dialog.open) {
    dialog.showModal();
  }
}

async function send(body, done) {
  if (sending) {
    return;
  }
  const asked = shown;
  const name = deviceName(asked.current());
  sending = true;
  const answer = await change(body);
  sending = false;
  tokenRefused = answer.code === 401;
  if (!answer.error) {
    notify(done, name, answer.body.warnings);
    if (shown === asked) {
      dialog.close();
    }
    return;
  }
  if (!dialog.open || shown !== asked) {
    openDialog(asked.action, asked.current);
  }
  setText(outcome, answer.error);
  if (tokenRefused) {
    byId("device-token").hidden = false;
    fields.token.focus();
    fields.token.select();
  }
}

// resume needs no choice, so the dialog opens only to ask for the token or to show an error.
export function resume(current) {
  if (!token()) {
    openDialog("resume", current);
    return;
  }
  shown = { action: "resume", current };
  send(removal(current(), "pause"), "Resumed");
}

const unlimit = () => send(removal(shown.current(), "limit"), "Removed the rate limit of");

form.onsubmit = (event) => {
  event.preventDefault();
  const device = shown.current();
  const [download, upload] = [toRate(fields.download.value), toRate(fields.upload.value)];
  if (shown.action === "pause") {
    send(pausing(device, fields.duration.value), "Paused");
  } else if (shown.action === "resume") {
    send(removal(device, "pause"), "Resumed");
  } else if (download || upload) {
    send(limiting(device, download, upload), "Limited");
  } else if (device.limit.length) {
    unlimit();
  } else {
    setText(outcome, "Give a download rate, an upload rate or both.");
  }
};
fields.unlimit.onclick = unlimit;
fields.cancel.onclick = () => dialog.close();
