// How the page writes quantities.

function scaled(value, units) {
  const rounded = Number(value.toPrecision(3)); // first, so that 999.9 kbit/s reads 1 Mbit/s
  const [unit, name] = units.find(([unit]) => rounded >= unit) ?? units.at(-1);
  return `${Number((rounded / unit).toFixed(2))} ${name}`;
}

export const rate = (bits) => scaled(bits, [[1e9, "Gbit/s"], [1e6, "Mbit/s"], [1e3, "kbit/s"]]);

export const size = (bytes) => scaled(bytes, [[1e12, "TB"], [1e9, "GB"], [1e6, "MB"], [1e3, "kB"]]);

export const millis = (ms) => `${Number(ms.toFixed(ms < 9.95 ? 1 : 0))} ms`;

export function duration(seconds) {
  const minutes = Math.round(seconds / 60);
  const [days, hours] = [Math.floor(minutes / 1440), Math.floor(minutes / 60) % 24];
  if (seconds < 60) {
    return `${Math.ceil(seconds)} s`;
  }
  const parts = days ? [[days, "d"], [hours, "h"]] : [[hours, "h"], [minutes % 60, "min"]];
  return parts.filter(([n]) => n).map((part) => part.join(" ")).join(" ");
}

export const count = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;

export const deviceName = (device) => device.name || device.addresses?.[0] || device.macs?.[0] || "";
