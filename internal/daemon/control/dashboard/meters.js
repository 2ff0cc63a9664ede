// Each direction's throughput against its rate limit.

import { byId, fillBar, fromTemplate, setText } from "./dom.js";
import { deviceName, rate } from "./format.js";

// Below this, a device is only keeping its connections alive.
const LEAST_BUSY_BITS = 10e3;

const meters = Object.entries({ download: "↓ Download", upload: "↑ Upload" }).map(([direction, title]) => {
  const meter = byId("meters").appendChild(fromTemplate("meter"));
  meter.id = `${direction}-meter`;
  meter.classList.add(direction);
  setText(meter.querySelector("h2"), title);
  meter.querySelector(".bar").setAttribute("aria-label", `${direction}, percent of the rate limit`);
  return [direction, meter];
});

export function showMeters(status) {
  for (const [direction, meter] of meters) {
    // The link's figure counts overhead, as the shaper does, so a full link reads 100%.
    const { link_bits_per_second: used = 0, limit_bits_per_second: limit } = status[direction];
    const percent = limit ? Math.min(Math.round(100 * used / limit), 100) : 0;
    setText(meter.querySelector("b"), rate(used));
    setText(meter.querySelector(".of"), limit ? `${percent}% of ${rate(limit)}` : "no rate limit");
    const bar = meter.querySelector(".bar");
    bar.classList.toggle("unshaped", !limit);
    bar.setAttribute("aria-valuenow", percent);
    fillBar(bar, percent / 100);

    const bitsOf = (host) => host[`${direction}_bits_per_second`];
    const [busiest] = (status.hosts ?? []).filter((host) => bitsOf(host) >= LEAST_BUSY_BITS).sort((a, b) => bitsOf(b) - bitsOf(a));
    setText(meter.querySelector(".busiest"), busiest ? `Busiest: ${deviceName(busiest)}` : "");
  }
}
