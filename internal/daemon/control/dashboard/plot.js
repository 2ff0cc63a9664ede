// Small plots of the last minute, drawn into an <svg>.

export const POINTS = 60;

// draw takes [className, values] pairs. The newest value is at the right edge,
// and the top is the largest value or floor, whichever is more. marks are [points back, title] pairs.
export function draw(svg, series, floor, marks) {
  const top = Math.max(floor, ...series.flatMap(([, values]) => values));
  svg.setAttribute("viewBox", `0 -4 ${POINTS - 1} 104`);
  svg.setAttribute("preserveAspectRatio", "none");
  svg.replaceChildren(...series.filter(([, values]) => values.length > 0).map(([className, values]) => {
    const left = POINTS - values.length;
    let outline = values.map((value, i) => `${i ? "L" : "M"}${left + i},${(100 - 100 * value / top).toFixed(1)}`).join("");
    if (className !== "line" && className !== "second") {
      outline += `V110H${left}Z`;
    }
    const path = document.createElementNS(svg.namespaceURI, "path");
    path.setAttribute("class", className);
    path.setAttribute("d", outline);
    return path;
  }));
  for (const [back, title] of marks) {
    const line = svg.appendChild(document.createElementNS(svg.namespaceURI, "path"));
    line.setAttribute("class", "step");
    line.setAttribute("d", `M${(POINTS - 1 - back).toFixed(2)},-4V100`);
    line.appendChild(document.createElementNS(svg.namespaceURI, "title")).textContent = title;
  }
}
