// Shows an answer of /usage: throughput and latency over time, and who sent the bytes.

import { Chart } from "./chart.js";
import { byId, showEach, showRows } from "./dom.js";
import { count, deviceName, millis, rate, size } from "./format.js";

const DIRECTIONS = { download: "↓ Download", upload: "↑ Upload" };

const meanOf = (interval, direction) => 8 * interval[`${direction}_bytes`] / Math.max((interval.end - interval.from) / 1000, 1);
const isLong = (interval) => interval.seconds > 3;
// A second is its own peak, and the history of one device has none.
const peakOf = (interval, direction) => isLong(interval) && interval[`${direction}_peak_bits_per_second`] || undefined;

const throughput = Object.entries(DIRECTIONS).map(([direction, title]) => [direction, new Chart(byId("charts"), title, direction)]);
const latency = new Chart(byId("charts"), "Latency", "latency");
const legend = latency.element.appendChild(document.createElement("div"));
legend.className = "legend faint";
showEach(legend, "span", ["RTT", "added under load", "its peak"]);

const listed = (...parts) => parts.filter(Boolean).join(", ");
const peakText = (interval, direction) => peakOf(interval, direction) && `peak ${rate(peakOf(interval, direction))}`;

const ratePlot = (direction, limit) => ({
  limit, floor: 1e5, format: rate,
  series: [["peak", (i) => peakOf(i, direction)], ["area", (i) => meanOf(i, direction)]],
  describe: (i) => listed(rate(meanOf(i, direction)), peakText(i, direction) ?? (i[`${direction}_drops`] && count(i[`${direction}_drops`], "drop"))),
});

// A household's mean rate over an hour or a day is too small to see beside its peak, so those show bytes.
const bytesPlot = (direction, by) => ({
  floor: 1e6, format: (bytes) => `${size(bytes)} per ${by}`,
  series: [["area", (i) => i[`${direction}_bytes`]]],
  describe: (i) => listed(size(i[`${direction}_bytes`]), peakText(i, direction)),
});

const LATENCY_PLOT = {
  floor: 10, format: millis,
  series: [["area", (i) => i.added_latency_ms], ["peak", (i) => isLong(i) ? i.peak_added_latency_ms : undefined], ["line", (i) => i.rtt_ms]],
  describe: (i) => listed(
    i.rtt_ms !== undefined && `RTT ${millis(i.rtt_ms)}`, i.added_latency_ms !== undefined && `+${millis(i.added_latency_ms)} under load`) || "not measured",
};

function latencySummary(intervals) {
  const rtts = intervals.map((i) => i.rtt_ms).filter((ms) => ms !== undefined).sort((a, b) => a - b);
  const added = intervals.map((i) => i.peak_added_latency_ms ?? i.added_latency_ms).filter((ms) => ms !== undefined);
  return [rtts.length && `median RTT ${millis(rtts[rtts.length >> 1])}`, added.length && `up to +${millis(Math.max(...added))}`]
    .filter(Boolean).join(", ") || "not measured";
}

function showDevices(usage) {
  const bytesOf = (device) => device.download_bytes + device.upload_bytes;
  const cellsOf = (name, device) => [name, size(device.download_bytes), size(device.upload_bytes)];
  const devices = usage.devices ?? [];
  const most = Math.max(1, ...devices.map(bytesOf));
  byId("usage-table").hidden = devices.length === 0;
  showRows(byId("usage-rows"), devices.map((device) => cellsOf(deviceName(device), device)));
  devices.forEach((device, i) => {
    const [cell] = byId("usage-rows").rows[i].cells;
    cell.title = [deviceName(device), ...device.macs ?? [], ...device.addresses ?? []].join("\n");
    cell.style.setProperty("--share", `${100 * bytesOf(device) / most}%`);
  });
  // By the second, the answer's own totals are over another span than its devices.
  const total = (key) => devices.reduce((sum, device) => sum + device[key], 0);
  showRows(byId("usage-total"), devices.length > 1 ? [cellsOf("Total", { download_bytes: total("download_bytes"), upload_bytes: total("upload_bytes") })] : []);
}

// showUsage takes the rate limits from status, which is missing at first. range has the two formats of a time.
export function showUsage(usage, range, status, isOneDevice = false) {
  const until = Date.parse(usage.until);
  // Seconds do not outlast a restart, so a router that has just started would leave most of the plot empty.
  const keptMillis = usage.by === "second" && status ? 1000 * Math.max(status.uptime_seconds + 2, 60) : Infinity;
  const since = Math.max(Date.parse(usage.since), until - keptMillis);
  const intervals = (usage.intervals ?? []).map((interval) => {
    const start = Date.parse(interval.time);
    // The first and the last reach beyond the range, and their means are over the part within it.
    return { ...interval, start, from: Math.max(start, since), end: Math.max(start, Math.min(start + 1000 * interval.seconds, until)) };
  });
  const writer = (format) => new Intl.DateTimeFormat(undefined, format).format;
  const shared = { since, until, intervals, axisTime: writer(range.axis), intervalTime: writer(range.interval) };
  for (const [direction, chart] of throughput) {
    const bytes = intervals.reduce((sum, interval) => sum + interval[`${direction}_bytes`], 0);
    const peak = Math.max(0, ...intervals.map((interval) => interval[`${direction}_peak_bits_per_second`]));
    const summary = bytes ? size(bytes) + (peak ? `, peak ${rate(peak)}` : "") : "no traffic";
    const plot = ["hour", "day"].includes(usage.by) ? bytesPlot(direction, usage.by) : ratePlot(direction, status?.[direction].limit_bits_per_second);
    chart.show({ ...shared, ...plot, summary });
  }
  latency.element.hidden = isOneDevice; // latency is kept for the whole line only
  latency.show({ ...shared, ...LATENCY_PLOT, summary: latencySummary(intervals) });
  legend.lastElementChild.hidden = !intervals.some(isLong);
  showDevices(usage);
}
