// The pipeline tab: one direction's stages and classes, over the last minute.

import { showControls } from "./controls.js";
import { byId, fromTemplate, setText, showRows } from "./dom.js";
import { rate } from "./format.js";
import { POINTS, draw } from "./plot.js";

const sum = (values) => values.reduce((a, b) => a + b, 0);
const total = (counts) => sum(Object.values(counts));
const listCounts = (counts) => Object.entries(counts).map((entry) => entry.join(" ")).join(", ");

const sections = [];
let direction = "upload";
let history = [];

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

function showStages(status) {
  const { classes, scheduler, host_share: hostShare, limit_bits_per_second: limit, link_bits_per_second: used = 0 } = status[direction];
  const [wan, ...lans] = status.sides.map((side) => side.name);
  const ends = [(status.host ? [...lans, status.host.name] : lans).join(", "), wan];
  [byId("from").textContent, byId("to").textContent] = direction === "upload" ? ends : ends.reverse();
  byId("flows").textContent = `${status.flows} flows`;
  byId("queued").textContent = `${sum(classes.map((c) => c.queued_packets))} packets`;

  const weights = sum(classes.map((c) => c.weight));
  const sent = sum(classes.map((c) => c.bits_per_second));
  byId("scheduler").textContent = `schedule: ${scheduler}` + (hostShare ? `, own DSCP ≤ ${Math.round(100 * hostShare)}%` : "");
  byId("scheduler").title = hostShare ? "The largest share of the link that a host can get by its own DSCP marks while another host waits" : "";
  byId("link").textContent = status[direction].down ? "link: down" : `link: ${rate(used)} ${limit ? "of " + rate(limit) : "unshaped"}`;
  showBar(byId("weights"), classes, (c) => c.weight / (weights || 1), (c) => c.weight);
  showBar(byId("usage"), classes, (c) => c.bits_per_second / (sent || 1) * used / Math.max(limit, used, 1), () => "");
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
  const section = sections[index] ??= tinted(fromTemplate("class"), now.class);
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

function showAutoRate(status) {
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

// foldIdle goes by all that the plots show, so that a class with occasional traffic does not move back and forth.
function foldIdle(classes) {
  const isIdle = (index) => history[0][direction].classes[index].offered_packets === classes[index].offered_packets &&
    history.every((status) => !status[direction].classes[index].bits_per_second);
  const idle = sections.filter((_, index) => isIdle(index));
  byId("classes").replaceChildren(...sections.filter((section) => !idle.includes(section)));
  byId("idle-classes").replaceChildren(...idle);
  byId("idle").hidden = idle.length === 0;
  setText(byId("idle").querySelector("summary"), `Idle classes: ${idle.map((section) => section.dataset.class.toUpperCase()).join(", ")}`);
}

function show() {
  const status = history.at(-1);
  if (!status) {
    return;
  }
  byId("refused").textContent = total(status.drops) ? `Dropped outside the queues: ${listCounts(status.drops)}` : "";
  showStages(status);
  showChanges(status);
  showAutoRate(status);
  status[direction].classes.forEach((_, index) => showClass(index));
  foldIdle(status[direction].classes);
}

export function showPipeline(status) {
  const restarted = status.uptime_seconds < history.at(-1)?.uptime_seconds || status.sent_packets < history.at(-1)?.sent_packets;
  history = [...(restarted ? [] : history), status].slice(-POINTS);
  show();
}

export function showFlows(flows) {
  showRows(byId("top-flows"), flows.map((f) =>
    [[f.host, f.name].filter(Boolean).join(": "), f.class, rate(f.upload_bits_per_second), rate(f.download_bits_per_second)]));
}

for (const name of ["upload", "download"]) {
  byId(name).onclick = () => {
    byId(direction).ariaPressed = "false";
    byId(name).ariaPressed = "true";
    direction = name;
    show();
  };
}
