// The list of devices. A row keeps its place and its elements until the user sorts the list, so an update
// neither takes the focus nor puts another device's button under a finger.

import { openDialog, resume } from "./device-dialog.js";
import { byId, fillBar, fromTemplate, setText } from "./dom.js";
import { deviceName, duration, rate } from "./format.js";
import { addressesOf, devicesOf, isComplete, splitLAN } from "./restrictions.js";

// Only this many of the busiest get a row unasked, so that the history is not far down on a phone.
const BUSIEST_SHOWN = 8;
// Hosts that come and go must not make a page that stays open grow without end.
const MAX_ROWS = 512;

let rows = [];
let showAll = false;
let latest;

function addRow() {
  const row = { element: byId("hosts").appendChild(fromTemplate("device")) };
  const current = () => row.device;
  row.element.querySelector(".pause").onclick = () => row.device.pause.length ? resume(current) : openDialog("pause", current);
  row.element.querySelector(".limit").onclick = () => openDialog("limit", current);
  rows.push(row);
  return row;
}

// From the surest to the least sure: a device may get its name, or another address, after it got its row.
const SAME_DEVICE = [
  (old, device) => old.lan === device.lan,
  (old, device) => old.name && old.name === device.name,
  (old, device) => splitLAN(old.lan).some((address) => addressesOf(device).includes(address)),
];

// pair returns a map from rows to their devices, and the devices that have no row.
function pair(devices) {
  const paired = new Map();
  const rest = new Set(devices);
  for (const same of SAME_DEVICE) {
    for (const device of rest) {
      const row = rows.find((row) => !paired.has(row) && same(row.device, device));
      if (row) {
        paired.set(row, device);
        rest.delete(device);
      }
    }
  }
  return [paired, rest];
}

function stateOf(device) {
  const [[pause], [limit]] = [device.pause, device.limit];
  const inPart = (kind) => isComplete(device, kind) ? "" : " in part";
  const rates = limit && [["↓", limit.download], ["↑", limit.upload]].filter(([, value]) => value)
    .map(([arrow, value]) => `${arrow} ${value.replace(/mbit$/, " Mbit/s")}`).join(" ");
  return [
    pause && `Paused${inPart("pause")}${pause.remainingSeconds === undefined ? "" : `, ${duration(pause.remainingSeconds)} left`}`,
    limit && (pause ? "limited" : `Limited${inPart("limit")} ${rates}`),
  ].filter(Boolean).join(" · ");
}

function showRow({ element, device }, status, scales) {
  const part = (selector) => element.querySelector(selector);
  const name = deviceName(device);
  // In tc/eBPF mode the gateway's own traffic is listed too. To pause it would stop DNS for every device.
  const isOwn = status.sides.some((side) => [side.address, side.address6].some((prefix) => device.addresses.includes(prefix?.split("/")[0])));
  element.classList.toggle("paused", device.pause.length > 0);
  element.classList.toggle("restricted", device.pause.length + device.limit.length > 0);
  element.classList.toggle("absent", Boolean(device.absent));
  setText(part(".name"), name);
  setText(part(".address"), isOwn ? "this router" : device.absent ? "not active" : device.addresses.find((address) => address !== name) ?? "");
  part(".who").title = [...new Set([name, ...addressesOf(device)])].join("\n");
  setText(part(".state"), stateOf(device));
  part(".state").title = stateOf(device);
  for (const [direction, scale] of Object.entries(scales)) {
    const bits = device.absent ? 0 : device[`${direction}_bits_per_second`];
    setText(part(`.${direction} .rate`), rate(bits));
    fillBar(part(`.${direction} .bar`), bits / scale);
  }
  const action = device.pause.length ? "Resume" : "Pause";
  setText(part(".pause"), action);
  part(".pause").setAttribute("aria-label", `${action} ${name}`);
  part(".limit").setAttribute("aria-label", `Limit ${name}`);
  part(".actions").hidden = !status.takes_token || isOwn && !device.pause.length && !device.limit.length;
}

export function showDevices(status) {
  latest = status;
  const devices = devicesOf(status);
  if (rows.length > MAX_ROWS) {
    clear();
  }
  const [paired, rest] = pair(devices);
  for (const row of rows) {
    row.device = paired.get(row) ?? { ...row.device, absent: true, pause: [], limit: [] };
  }
  devices.forEach((device, rank) => {
    if ((showAll || rank < BUSIEST_SHOWN || device.pause.length || device.limit.length) && rest.delete(device)) {
      addRow().device = device;
    }
  });
  const scaleOf = (direction) => status[direction].limit_bits_per_second || Math.max(status[direction].link_bits_per_second ?? 0, 1e6);
  rows.forEach((row) => showRow(row, status, { download: scaleOf("download"), upload: scaleOf("upload") }));

  byId("no-hosts").hidden = rows.length > 0;
  byId("read-only").hidden = Boolean(status.takes_token) || rows.length === 0;
  byId("all-hosts").hidden = !showAll && rest.size === 0;
  setText(byId("all-hosts"), showAll ? "Show only the busiest" : `Show ${rest.size} more`);
}

function clear() {
  rows = [];
  byId("hosts").replaceChildren();
}

// The router lists the busiest first, so new rows are sorted.
function sort() {
  if (latest) {
    clear();
    showDevices(latest);
  }
}

byId("sort").onclick = sort;
byId("all-hosts").onclick = () => {
  showAll = !showAll;
  sort();
};
