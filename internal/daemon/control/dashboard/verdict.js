// Whether the line is good, and the router's warnings.

import { byId, setText, showEach } from "./dom.js";
import { count } from "./format.js";

const HEADINGS = { good: "The line is good", bad: "Bufferbloat", uncertain: "Possible problem", unknown: "No verdict yet", down: "The line is down" };

const waitingOf = (side) => `${side.name} is waiting for ${side.waiting_for}`;

// outageOf comes before the verdict, which is about past traffic and would read "good" with the cable out.
function outageOf(status) {
  const cut = ["download", "upload"].filter((direction) => status[direction].down);
  if (status.sides[0].waiting_for) {
    return waitingOf(status.sides[0]);
  }
  return cut.length ? `The configuration in force cuts the ${cut.join(" and the ")}.` : "";
}

// detailOf leaves out the verdict's first words if the heading has just said them.
function detailOf(verdict, heading) {
  return verdict.startsWith(`${heading}: `) ? verdict.slice(heading.length + 2).replace(/^./, (first) => first.toUpperCase()) : verdict;
}

// The warnings are below the devices, where they move no row as they come and go. The verdict links to them.
function showProblems(problems) {
  showEach(byId("problems"), "li", problems);
  byId("warnings").hidden = byId("to-problems").hidden = problems.length === 0;
  setText(byId("to-problems"), count(problems.length, "warning"));
}

export function showVerdict(status) {
  const { line, findings = [], warnings = [] } = status;
  const outage = outageOf(status);
  const state = outage ? "down" : line.state;
  const heading = HEADINGS[state] ?? state;
  // Only the first words are compared, since the finding keeps its figures while the verdict's change.
  const repeatsVerdict = (finding) => state === "bad" && finding.startsWith(line.verdict.split(":")[0]);

  byId("verdict").dataset.state = state;
  setText(byId("verdict").querySelector("h2"), heading);
  setText(byId("verdict-text"), outage || detailOf(line.verdict, heading));
  const waiting = status.sides.slice(1).filter((side) => side.waiting_for).map(waitingOf);
  showProblems([...waiting, ...findings.filter((finding) => !repeatsVerdict(finding)), ...warnings]);
}

byId("to-problems").onclick = () => byId("warnings").focus();
