// Names and descriptions come from the config and from LAN hosts, so all that the router says is set as text, never as markup.

export const byId = (id) => document.getElementById(id);

export const fromTemplate = (id) => byId(id).content.firstElementChild.cloneNode(true);

// setText leaves equal text alone, so that a selection survives and a screen reader does not repeat it.
export function setText(element, text) {
  if (element.textContent !== String(text)) {
    element.textContent = text;
  }
}

// showEach gives parent one child with that tag for each item, and reuses those that it has.
export function showEach(parent, tag, items, show = setText) {
  items.forEach((item, i) => show(parent.children[i] ?? parent.appendChild(document.createElement(tag)), item));
  while (parent.children.length > items.length) {
    parent.lastElementChild.remove();
  }
}

export const showRows = (body, rows) => showEach(body, "tr", rows, (row, cells) => showEach(row, "td", cells));

export function fillBar(bar, share) {
  bar.firstElementChild.style.width = `${100 * Math.min(share, 1)}%`;
}
