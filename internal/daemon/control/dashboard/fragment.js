// The page's settings after the # of its URL, so that a reload or a bookmark keeps them.

const settings = () => new URLSearchParams(location.hash.slice(1));

export const readSetting = (name) => settings().get(name);

// writeSetting removes the setting if value is empty.
export function writeSetting(name, value) {
  const all = settings();
  if (value) {
    all.set(name, value);
  } else {
    all.delete(name);
  }
  history.replaceState(null, "", location.pathname + location.search + (String(all) && `#${all}`));
}
