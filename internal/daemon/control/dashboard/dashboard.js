// Names and descriptions come from the config and from LAN hosts, so all that the router says is set as text, never as markup.

import { showControls } from "./controls.js";
import { POINTS, draw } from "./plot.js";

const byId = (id) => document.getElementById(id);
const sum = (values) => values.reduce((a, b) => a + b, 0);
const total = (counts) => sum(Object.values(counts));
const listCounts = (counts) => Object.entries(counts).map((entry) => entry.join(" ")).join(", ");

let direction = "upload";
let history = [];

function rate(bits) {
  const [unit, name] = [[1e9, "Gbit/s"], [1e6, "Mbit/s"]].find(([unit]) => bits >= unit) ?? [1e3, "kbit/s"];
  return `${Number((bits / unit).toPrecision(3))} ${name}`;
}

function tinted(element, className) {
  element.style.setProperty("--tint", `var(--${className})`);
  return element;
}

function showBar(bar, classes, share, label) {
  classes.forEach((c, i) => {
    const part = bar.children[i] ?? bar.appendChild(tinted(document.createElement("i"), c.class));
    part.style.width = `${100 * share(c)}%`;
    part.textContent = label(c);
    part.title = c.class;
  });
}

function showPipeline(status) {
  const { classes, scheduler, host_share: hostShare, limit_bits_per_second: limit } = status[direction];
  const [wan, ...lans] = status.sides.map((side) => side.name);
  const ends = [(status.host ? [...lans, status.host.name] : lans).join(", "), wan];
  [byId("from").textContent, byId("to").textContent] = direction === "upload" ? ends : ends.reverse();
  byId("flows").textContent = `${status.flows} flows`;
  byId("queued").textContent = `${sum(classes.map((c) => c.queued_packets))} packets`;

  const weights = sum(classes.map((c) => c.weight));
  const used = sum(classes.map((c) => c.bits_per_second));
  byId("scheduler").textContent = `schedule: ${scheduler}` + (hostShare ? `, own DSCP ≤ ${Math.round(100 * hostShare)}%` : "");
  byId("scheduler").title = hostShare ? "The largest share of the link that a host can get by its own DSCP marks while another host waits" : "";
  byId("link").textContent = status[direction].down ? "link: down" : `link: ${rate(used)} ${limit ? "of " + rate(limit) : "unshaped"}`;
  showBar(byId("weights"), classes, (c) => c.weight / (weights || 1), (c) => c.weight);
  showBar(byId("usage"), classes, (c) => c.bits_per_second / Math.max(limit, used, 1), () => "");
}

// stepMarks places each step among the samples, counted back from the newest.
function stepMarks() {
  const [oldest, newest] = [history[0].uptime_seconds, history.at(-1).uptime_seconds];
  return (history.at(-1).steps ?? []).filter((step) => step.uptime_seconds >= oldest).map((step) =>
    [(newest - step.uptime_seconds) / (newest - oldest || 1) * (history.length - 1), `step ${step.number}: ${step.change}`]);
}

function showChanges(status) {
  const step = status.steps?.at(-1);
  const set = Object.entries(status.set ?? {}).map((entry) => entry.join("="));
  byId("changes").textContent = [step && `step ${step.number}: ${step.change}`, set.length && `set: ${set.join(" ")}`].filter(Boolean).join(" · ");
  const limit = status[direction].limit_bits_per_second;
  showControls(status, direction, limit ? rate(limit) : "unshaped");
}

function showClass(index) {
  const samples = history.map((status) => status[direction].classes[index]);
  const now = samples.at(-1);
  const section = byId("classes").children[index] ??
    byId("classes").appendChild(tinted(byId("class").content.firstElementChild.cloneNode(true), now.class));
  section.dataset.class = now.class;
  section.querySelector("b").textContent = now.class;
  const isolated = ["hosts", "flows"].includes(now.isolate) && `by ${now.isolate}`;
  const contract = now.contract === "auto" && now.available_bits_per_second ? `auto ${rate(now.available_bits_per_second)}` : now.contract;
  const [stages, terms] = section.querySelectorAll("small");
  stages.textContent = [...now.markers.split(", "), now.queue].filter(Boolean).join(" → ");
  terms.textContent = [isolated, contract].filter(Boolean).join(", ");
  terms.title = contract && `The class's contract is ${now.contract}, and each user's ${now.user_contract || "not set"}.`;

  const level = (pick) => samples.map(pick);
  const perSecond = (pick) => samples.slice(1).map((c, i) =>
    (pick(c) - pick(samples[i])) / (history[i + 1].uptime_seconds - history[i].uptime_seconds));
  const latest = (values) => Math.round(values.at(-1) ?? 0);
  const plot = (name, text, floor, ...series) => {
    const figure = section.querySelector(`[data-plot=${name}]`);
    figure.querySelector("output").textContent = text;
    draw(figure.querySelector("svg"), series, floor, stepMarks());
    return figure;
  };

  plot("rate", rate(now.bits_per_second), 1e5, ["area", level((c) => c.bits_per_second)]);
  const brief = (ms) => ms.toFixed(ms < 9.95 ? 1 : 0);
  plot("delay", `${brief(now.delay_ms.p50)}, ${brief(now.delay_ms.p99)} ms`, 5,
    ["area", level((c) => c.delay_ms.p50)], ["second", level((c) => c.delay_ms.p99)]);
  const drops = perSecond((c) => total(c.drops));
  const marks = perSecond((c) => c.ecn_marks);
  plot("drops", `${latest(drops)}, ${latest(marks)} /s`, 10, ["area", drops], ["second", marks]).title = listCounts(now.drops);

  const all = perSecond((c) => total(c.colours));
  const shareOf = (...names) => perSecond((c) => sum(names.map((name) => c.colours[name] ?? 0))).map((n, i) => 100 * n / (all[i] || 1));
  const green = shareOf("green");
  plot("colours", all.at(-1) ? `${latest(green)}% green` : "–", 100,
    ["red", shareOf("green", "yellow", "red")], ["yellow", shareOf("green", "yellow")], ["green", green],
  ).title = `${now.promotions} promoted, ${now.demotions} demoted`;
  plot("weight", now.weight ? `${now.weight}, base ${now.base_weight}` : "–", 2 * now.base_weight,
    ["second", level((c) => c.weight && c.base_weight)], ["line", level((c) => c.weight)]);
}

function show() {
  const status = history.at(-1);
  if (!status) {
    return;
  }
  const minutes = Math.floor(status.uptime_seconds / 60);
  byId("summary").textContent = `${status.sides[0].address ?? "no WAN address"} · up ${Math.floor(minutes / 60)} h ${minutes % 60} min · ` +
    `${status.sent_packets.toLocaleString("en")} packets forwarded`;
  const waiting = status.sides.filter((side) => side.waiting_for).map((side) => `${side.name} is waiting for ${side.waiting_for}`);
  byId("problems").textContent = [...waiting, ...status.findings ?? []].join("\n");
  byId("refused").textContent = total(status.drops) ? `Dropped outside the queues: ${listCounts(status.drops)}` : "";
  showPipeline(status);
  showChanges(status);
  showLine(status);
  showHosts(status);
  status[direction].classes.forEach((_, index) => showClass(index));
}

function showRows(body, rows) {
  body.replaceChildren();
  for (const cells of rows) {
    const row = body.insertRow();
    for (const text of cells) {
      row.insertCell().textContent = text;
    }
  }
}

const ratesOf = (talker) => [rate(talker.upload_bits_per_second), rate(talker.download_bits_per_second)];

function showHosts({ hosts = [], leases = [] }) {
  const size = (bytes) => bytes < 1e9 ? `${(bytes / 1e6).toFixed(1)} MB` : `${(bytes / 1e9).toFixed(1)} GB`;
  showRows(byId("hosts"), hosts.slice(0, 12).map((h) => [h.name ?? h.addresses[0], h.flows, ...ratesOf(h), size(h.upload_bytes), size(h.download_bytes)]));
  byId("leases").hidden = leases.length === 0;
  showRows(byId("leases").tBodies[0], leases.map((l) =>
    [`${l.proto} ${l.public ?? l.to}`, [l.host, l.to].filter(Boolean).join(" "), l.by, `${Math.ceil(l.expires_seconds / 60)} min`, l.description ?? ""]));
}

function showLine(status) {
  const { limit_bits_per_second: limit, min_bits_per_second: least, max_bits_per_second: most } = status[direction];
  const figure = byId("line");
  figure.hidden = !least || !status.auto_rate;
  if (!figure.hidden) {
    figure.querySelector("output").textContent = `${rate(limit)}, between ${rate(least)} and ${rate(most)}; ` +
      (status.auto_rate.silent ? "no reflector answers" : `latency under load ${status.auto_rate.added_delay_ms.toFixed(1)} ms`);
    draw(tinted(figure, "be").querySelector("svg"), [
      ["area", history.map((s) => sum(s[direction].classes.map((c) => c.bits_per_second)))],
      ["line", history.map((s) => s[direction].limit_bits_per_second)]], most, stepMarks());
  }
}

// poll asks again and again. The router takes a second over each answer, to measure rates.
async function poll(path, rest, use, failed) {
  for (;;) {
    let pause = rest;
    try {
      const response = await fetch(path, { signal: AbortSignal.timeout(5000 + 5 * rest) });
      use(await response.json());
    } catch {
      failed();
      pause = 1000;
    }
    await new Promise((resolve) => setTimeout(resolve, pause));
  }
}

for (const name of ["upload", "download"]) {
  byId(name).onclick = () => {
    byId(direction).ariaPressed = "false";
    byId(name).ariaPressed = "true";
    direction = name;
    show();
  };
}

poll("status", 0, (status) => {
  const restarted = status.uptime_seconds < history.at(-1)?.uptime_seconds || status.sent_packets < history.at(-1)?.sent_packets;
  history = [...(restarted ? [] : history), status].slice(-POINTS);
  byId("lost").hidden = true;
  show();
}, () => { byId("lost").hidden = false; });

poll("busiest", 1000, ({ flows }) => {
  showRows(byId("top-flows"), flows.map((f) => [[f.host, f.name].filter(Boolean).join(": "), f.class, ...ratesOf(f)]));
}, () => {});
