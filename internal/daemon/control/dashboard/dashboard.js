// Polls the router, and hands each answer to the parts of the page.

import "./tabs.js";
import { poll } from "./api.js";
import { showDevices } from "./devices.js";
import { byId, setText, showRows } from "./dom.js";
import { count, duration } from "./format.js";
import { addStatus } from "./history.js";
import { showMeters } from "./meters.js";
import { showFlows, showPipeline } from "./pipeline.js";
import { showVerdict } from "./verdict.js";

function showSummary(status) {
  setText(byId("summary"), `${status.sides[0].address ?? "no WAN address"} · up ${duration(status.uptime_seconds)} · ` +
    `${count(status.sent_packets, "packet")} forwarded`);
}

function showLeases({ leases = [] }) {
  byId("leases").hidden = leases.length === 0;
  showRows(byId("leases").querySelector("tbody"), leases.map((l) =>
    [`${l.proto} ${l.public ?? l.to}`, [l.host, l.to].filter(Boolean).join(" "), l.by, duration(l.expires_seconds), l.description ?? ""]));
}

poll("status", 0, ({ error, body: status }) => {
  byId("lost").hidden = !error;
  if (!error) {
    [showSummary, showVerdict, showMeters, showDevices, showLeases, addStatus, showPipeline].forEach((show) => show(status));
  }
});

poll("busiest", 1000, ({ error, body }) => error || showFlows(body.flows));
