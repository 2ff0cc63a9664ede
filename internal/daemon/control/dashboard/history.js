// Fetches the history for the chosen range and device. Where the router keeps none, it is built from status.

import { get } from "./api.js";
import { byId, setText } from "./dom.js";
import { deviceName } from "./format.js";
import { readSetting, writeSetting } from "./fragment.js";
import { showUsage } from "./history-view.js";

const CLOCK = { hour: "numeric", minute: "2-digit" };
const SECONDS = { ...CLOCK, second: "2-digit" };
const WEEKDAY = { weekday: "short", ...CLOCK };
const DATE = { day: "numeric", month: "short" };

const RANGES = [
  { since: "10m", label: "10 min", by: "second", refreshSeconds: 2, axis: SECONDS, interval: SECONDS },
  { since: "1h", label: "Hour", by: "minute", refreshSeconds: 10, axis: CLOCK, interval: CLOCK },
  { since: "24h", label: "Day", by: "hour", refreshSeconds: 30, axis: WEEKDAY, interval: WEEKDAY },
  { since: "7d", label: "Week", by: "hour", refreshSeconds: 60, axis: DATE, interval: WEEKDAY },
  { since: "30d", label: "Month", by: "day", refreshSeconds: 60, axis: DATE, interval: DATE },
  { since: "365d", label: "Year", by: "day", refreshSeconds: 60, axis: { month: "short", year: "numeric" }, interval: DATE },
];

// The span of the plots without history: they start short, so that the first samples can be seen.
const [LEAST_LIVE_MS, MOST_LIVE_MS] = [60e3, 600e3];

const chooser = byId("history-device");
let range = RANGES.find(({ since }) => since === readSetting("range")) ?? RANGES[0];
let status;
let live = [];
let off = false;
let timer;
let requests = 0;

// Options are only added, so that an open list does not change under the pointer.
function offerDevices(devices) {
  const offered = new Set([...chooser.options].map((option) => option.value));
  for (const device of devices ?? []) {
    const value = device.addresses?.length || device.macs?.length ? device.name || device.macs?.[0] || device.addresses[0] : "";
    if (!offered.has(value) && document.activeElement !== chooser) {
      offered.add(value);
      chooser.add(new Option(deviceName(device), value));
    }
  }
}

function showLive() {
  const until = Date.now();
  const since = Math.min(until - LEAST_LIVE_MS, live.length ? Date.parse(live[0].time) : until);
  showUsage({ since: new Date(since).toISOString(), until: new Date(until).toISOString(), intervals: live }, RANGES[0], status);
}

function noteOf({ error, body }) {
  if (off) {
    return "History is turned off. The plots begin when this page was opened, and latency is the idle RTT and what the latest load added.";
  }
  if (error) {
    return `The history could not be loaded: ${error}`;
  }
  return body.saved ? "" : "History begins at the router's start. Set state.file to keep it across restarts.";
}

async function load() {
  clearTimeout(timer);
  const request = ++requests;
  const device = chooser.value;
  const by = device && range.by === "second" ? "minute" : range.by; // seconds are kept for the whole line only
  const query = new URLSearchParams({ since: range.since, by, ...device && { device } });
  const answer = await get(`usage?${query}`);
  if (request !== requests) {
    return; // the user has chosen something else meanwhile
  }
  off = answer.code === 404 || off && answer.code === 0;
  timer = setTimeout(load, 1000 * (off ? 30 : answer.error ? 2 : range.refreshSeconds));
  byId("ranges").hidden = chooser.hidden = off;
  byId("history").classList.toggle("stale", !off && Boolean(answer.error));
  setText(byId("history-note"), noteOf(answer));
  if (off) {
    showLive();
  } else if (!answer.error) {
    offerDevices(answer.body.devices);
    showUsage(answer.body, range, status, Boolean(device));
  }
}

// addStatus turns a status into an interval as /usage has them.
export function addStatus(latest) {
  const isFirst = !status;
  status = latest;
  const now = Date.now();
  const previous = live.at(-1)?.end;
  // The answers' windows leave small gaps, which would show as drops to zero.
  const start = now - previous < 3000 * status.window_seconds ? previous : now - 1000 * status.window_seconds;
  const interval = {
    time: new Date(start).toISOString(), end: now, seconds: (now - start) / 1000,
    rtt_ms: status.line.idle_rtt_ms, added_latency_ms: status.line.added_latency_ms,
  };
  for (const direction of ["download", "upload"]) {
    const bits = status[direction].link_bits_per_second ?? 0;
    interval[`${direction}_bytes`] = bits / 8 * interval.seconds;
    interval[`${direction}_peak_bits_per_second`] = bits;
  }
  live = [...live.filter(({ end }) => now - end < MOST_LIVE_MS), interval];
  if (off) {
    showLive();
  } else if (isFirst) {
    load(); // the history came first, and was drawn without the rate limits
  }
}

function choose(chosen) {
  range = chosen;
  RANGES.forEach((each, i) => byId("ranges").children[i].setAttribute("aria-pressed", each === range));
  writeSetting("range", range === RANGES[0] ? "" : range.since);
  load();
}

for (const each of RANGES) {
  const button = byId("ranges").appendChild(document.createElement("button"));
  button.textContent = each.label;
  button.dataset.since = each.since;
  button.onclick = () => choose(each);
}
chooser.onchange = load;
choose(range);
