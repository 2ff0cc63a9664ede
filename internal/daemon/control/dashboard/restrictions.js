// Pauses and rate limits of devices, as keys of /set. The router's keys are the only record, so every browser shows the same.

const TABLES = { pause: "rule.pause-", limit: "share.limit-" };

// An ID spells the device's name, so that a device which the router no longer lists still has one.
// A key cannot hold every character, so the others are written as _HEX_.
const toID = (name) => name.replace(/[^A-Za-z0-9-]/gu, (c) => `_${c.codePointAt(0).toString(16)}_`);
const fromID = (id) => id.replace(/_([0-9a-f]{1,5})_/g, (_, hex) => String.fromCodePoint(parseInt(hex, 16)));

// splitLAN also reads a TOML array, which `qrouter set` may have left.
export const splitLAN = (lan = "") => lan.toLowerCase().split(/[\s,"'[\]]+/).filter(Boolean);

export const addressesOf = (host) => [...splitLAN(host.lan), ...host.macs ?? [], ...host.addresses ?? []];

function restrictionsOf({ set = {}, set_remaining_seconds: remaining = {} }) {
  return Object.entries(TABLES).flatMap(([kind, prefix]) => Object.keys(set)
    .filter((key) => key.startsWith(prefix) && key.endsWith(".lan"))
    .map((key) => key.slice(0, -".lan".length))
    .filter((table) => kind === "limit" || ["reject", "drop"].includes(set[`${table}.action`]))
    .map((table) => ({
      kind, table, name: fromID(table.slice(prefix.length)), lan: splitLAN(set[`${table}.lan`]),
      download: set[`${table}.download`], upload: set[`${table}.upload`], remainingSeconds: remaining[`${table}.lan`],
    })));
}

// The name finds a device whose addresses have all changed, and an address one whose name has.
const concerns = (restriction, host) =>
  restriction.name === host.name || addressesOf(host).some((address) => restriction.lan.includes(address));

// devicesOf returns the hosts, each with its lists `pause` and `limit`, and then the restricted devices that status does not list.
export function devicesOf(status) {
  const restrictions = restrictionsOf(status);
  const hosts = [...status.hosts ?? []];
  for (const restriction of restrictions) {
    if (!hosts.some((host) => concerns(restriction, host))) {
      hosts.push({ name: restriction.name, addresses: [], lan: restriction.lan.join(","), absent: true });
    }
  }
  return hosts.map((host) => {
    const own = restrictions.filter((restriction) => concerns(restriction, host));
    return { ...host, pause: own.filter((r) => r.kind === "pause"), limit: own.filter((r) => r.kind === "limit") };
  });
}

// isComplete is false once the device has a MAC or IP address that its restrictions of that kind do not name.
export const isComplete = (device, kind) => splitLAN(device.lan).every((address) => device[kind].some((r) => r.lan.includes(address)));

export const removal = (device, kind) => ({ unset: device[kind].map((restriction) => restriction.table) });

function replacement(device, kind, keys) {
  const table = TABLES[kind] + toID(device.name || splitLAN(device.lan)[0]);
  const given = Object.entries({ lan: device.lan, ...keys }).filter(([, value]) => value);
  return { ...removal(device, kind), set: Object.fromEntries(given.map(([key, value]) => [`${table}.${key}`, value])) };
}

export const pausing = (device, time) => ({ ...replacement(device, "pause", { action: "reject" }), for: time || undefined });

export const limiting = (device, download, upload) => replacement(device, "limit", { download, upload });
