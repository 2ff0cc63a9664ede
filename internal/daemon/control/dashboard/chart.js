// A plot of intervals over time. The pointer or the arrow keys pick an interval, whose figures the caption then shows.

import { fromTemplate, setText, showEach } from "./dom.js";

// The size of the template's viewBox.
const [WIDTH, HEIGHT] = [1000, 100];

function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 1.5, 2, 3, 4, 5, 6, 8, 10].find((factor) => factor * power >= value);
}

// runsOf groups the intervals that have a value and follow each other without a gap.
function runsOf(intervals, value) {
  const runs = [];
  for (const interval of intervals.filter((interval) => value(interval) !== undefined)) {
    if (interval.start - runs.at(-1)?.at(-1).end < 500) {
      runs.at(-1).push(interval);
    } else {
      runs.push([interval]);
    }
  }
  return runs;
}

export class Chart {
  #data;
  // The start of the picked interval, which outlasts an update as its index would not.
  #picked;

  constructor(parent, title, className) {
    this.element = parent.appendChild(fromTemplate("chart"));
    this.element.classList.add(className);
    setText(this.element.querySelector("b"), title);
    const canvas = this.element.querySelector(".canvas");
    canvas.setAttribute("aria-label", `${title} over time. The arrow keys step through the intervals.`);
    canvas.onpointermove = canvas.onpointerdown = (event) => this.#point(event, canvas.getBoundingClientRect());
    canvas.onpointerleave = (event) => event.pointerType === "touch" || this.#pick(undefined);
    canvas.onblur = () => this.#pick(undefined);
    canvas.onkeydown = (event) => this.#step(event);
  }

  // show takes:
  //   since, until, and intervals with a start and an end, all in milliseconds;
  //   series, each [className, value of an interval], and floor, the least value of the top of the scale;
  //   summary, the caption while no interval is picked, and limit, an optional value to mark;
  //   format, describe, axisTime and intervalTime, which write a value, an interval and a time.
  show(data) {
    this.#data = data;
    const { since, until, intervals, limit = 0, axisTime, series, floor, format } = data;
    const most = Math.max(floor, ...series.flatMap(([, value]) => intervals.map((interval) => value(interval) ?? 0)));
    // A rate limit far above the traffic would flatten the plot. A full link may measure slightly above it.
    const top = 1.03 * limit >= most && limit <= 3 * most ? limit : roundUp(most);
    const y = (value) => (HEIGHT * (1 - value / top)).toFixed(1);
    const paths = series.map(([className, value]) => [className, runsOf(intervals, value).map((run) => {
      const steps = run.map((interval) => `V${y(value(interval))}H${this.#x(interval.end)}`).join("");
      return className === "area" ? `M${this.#x(run[0].start)},${HEIGHT}${steps}V${HEIGHT}` : `M${this.#x(run[0].start)},${y(value(run[0]))}${steps}`;
    }).join("")]);
    const svg = this.element.querySelector("svg");
    svg.replaceChildren(...[...paths, ["limit", limit && limit <= top ? `M0,${y(limit)}H${WIDTH}` : ""], ["cursor", ""]].map(([className, outline]) => {
      const path = document.createElementNS(svg.namespaceURI, "path");
      path.setAttribute("class", className);
      path.setAttribute("d", outline);
      return path;
    }));
    setText(this.element.querySelector(".top"), format(top) + (top === limit ? " rate limit" : limit && limit < top ? ` (dashed: rate limit of ${format(limit)})` : ""));
    showEach(this.element.querySelector(".axis"), "span", [axisTime(since), axisTime((since + until) / 2), "now"]);
    this.#showPicked();
  }

  #x(time) {
    const { since, until } = this.#data;
    return (WIDTH * Math.min(Math.max((time - since) / (until - since), 0), 1)).toFixed(1);
  }

  #showPicked() {
    const { intervals, summary, intervalTime, describe } = this.#data;
    const interval = intervals.find(({ start }) => start === this.#picked);
    setText(this.element.querySelector("output"), interval ? `${intervalTime(interval.start)} · ${describe(interval)}` : summary);
    this.element.querySelector(".cursor").setAttribute("d", interval ? `M${this.#x((interval.start + interval.end) / 2)},0V${HEIGHT}` : "");
  }

  // Only a choice by key is announced: the summary changes every few seconds.
  #pick(interval, announce = false) {
    this.#picked = interval?.start;
    this.element.querySelector("output").setAttribute("aria-live", announce ? "polite" : "off");
    if (this.#data) {
      this.#showPicked();
    }
  }

  #point(event, box) {
    const { since, until, intervals = [] } = this.#data ?? {};
    const time = since + (until - since) * (event.clientX - box.left) / box.width;
    const distance = ({ start, end }) => Math.abs((start + end) / 2 - time);
    this.#pick(intervals.reduce((best, interval) => distance(interval) < distance(best) ? interval : best, intervals[0]));
  }

  #step(event) {
    const intervals = this.#data?.intervals ?? [];
    const last = intervals.length - 1;
    const at = intervals.findIndex(({ start }) => start === this.#picked);
    const index = { ArrowLeft: at < 0 ? last : Math.max(at - 1, 0), ArrowRight: at < 0 ? last : Math.min(at + 1, last), Home: 0, End: last }[event.key];
    if (index !== undefined && !event.altKey) {
      event.preventDefault();
      this.#pick(intervals[index], true);
    }
  }
}
