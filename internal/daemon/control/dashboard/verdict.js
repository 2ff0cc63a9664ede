// Whether the line is good, and the router's warnings.

import { byId, setText, showEach } from "./dom.js";
import { count, millis, rate } from "./format.js";

const HEADINGS = { good: "The line is good", bad: "The line has bufferbloat", uncertain: "No clear result yet", unknown: "Not measured yet", down: "The line is down" };

const waitingOf = (side) => `${side.name} is waiting for ${side.waiting_for}`;

// outageOf comes before the verdict, which is about past traffic and would read "good" with the cable out.
function outageOf(status) {
  const cut = ["download", "upload"].filter((direction) => status[direction].down);
  if (status.sides[0].waiting_for) {
    return waitingOf(status.sides[0]);
  }
  return cut.length ? `The configuration in force cuts the ${cut.join(" and the ")}.` : "";
}

function fixOf(line, finding) {
  const rates = ["download", "upload"].filter((direction) => line[`suggested_${direction}_bits_per_second`])
    .map((direction) => `${direction} ${rate(line[`suggested_${direction}_bits_per_second`])}`);
  return finding?.match(/\. Fix: (.*)/s)?.[1] ?? (rates.length ? `Suggested rate limits: ${rates.join(", ")}.` : "");
}

const sentence = (text) => text && text[0].toUpperCase() + text.slice(1) + (text.endsWith(".") ? "" : ".");

function showFix(fix) {
  setText(byId("fix"), fix);
  byId("show-fix").hidden = !fix;
  byId("fix").hidden = !fix || byId("show-fix").getAttribute("aria-expanded") === "false";
}

// The warnings are below the devices, where they move no row as they come and go. The verdict links to them.
function showProblems(problems) {
  showEach(byId("problems"), "li", problems);
  byId("warnings").hidden = byId("to-problems").hidden = problems.length === 0;
  setText(byId("to-problems"), count(problems.length, "warning"));
}

export function showVerdict(status) {
  const { line = { state: "unknown", verdict: "" }, findings = [], warnings = [] } = status;
  const outage = outageOf(status);
  const state = outage ? "down" : line.state;
  // The figures in the two may differ, since a finding is renewed less often.
  const opening = line.verdict.toLowerCase().split(/\d|\.$/)[0];
  const repeated = state === "bad" && opening ? findings.find((finding) => finding.toLowerCase().startsWith(opening)) : undefined;

  byId("verdict").dataset.state = state;
  setText(byId("verdict").querySelector("h2"), HEADINGS[state] ?? state);
  setText(byId("verdict-text"), outage || sentence(line.verdict));
  setText(byId("latency"), [
    line.idle_rtt_ms !== undefined && `Idle RTT ${millis(line.idle_rtt_ms)}`,
    line.added_latency_ms !== undefined && `+${millis(line.added_latency_ms)} under load`,
  ].filter(Boolean).join(" · "));
  showFix(outage ? "" : fixOf(line, repeated));
  showProblems([...status.sides.slice(1).filter((side) => side.waiting_for).map(waitingOf), ...findings.filter((f) => f !== repeated), ...warnings]);
}

byId("to-problems").onclick = () => byId("warnings").focus();
byId("show-fix").onclick = () => {
  byId("fix").hidden = !byId("fix").hidden;
  byId("show-fix").setAttribute("aria-expanded", !byId("fix").hidden);
};
