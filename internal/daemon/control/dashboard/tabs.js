// The two views, with the keys of the WAI-ARIA tabs pattern.

import { byId } from "./dom.js";
import { readSetting, writeSetting } from "./fragment.js";

const tabs = [...document.querySelectorAll("[role=tab]")];

function select(chosen) {
  for (const tab of tabs) {
    tab.setAttribute("aria-selected", tab === chosen);
    tab.tabIndex = tab === chosen ? 0 : -1;
    byId(tab.getAttribute("aria-controls")).hidden = tab !== chosen;
  }
  writeSetting("tab", chosen === tabs[0] ? "" : chosen.dataset.tab);
}

tabs.forEach((tab, i) => {
  tab.onclick = () => select(tab);
  tab.onkeydown = (event) => {
    const index = { ArrowLeft: i - 1, ArrowRight: (i + 1) % tabs.length, Home: 0, End: -1 }[event.key];
    if (index !== undefined && !event.altKey) {
      event.preventDefault();
      select(tabs.at(index));
      tabs.at(index).focus();
    }
  };
});

const followLink = () => select(tabs.find((tab) => tab.dataset.tab === readSetting("tab")) ?? tabs[0]);
addEventListener("hashchange", followLink);
followLink();
