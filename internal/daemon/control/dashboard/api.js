// Requests to the router. The paths are relative, since a proxy may serve the page under a prefix.

import { token } from "./token.js";

// request never throws. The answer has an error unless it is a success, and its code is 0 if none came.
async function request(path, timeout, options = {}) {
  try {
    const response = await fetch(path, { ...options, signal: AbortSignal.timeout(timeout) });
    const isJSON = response.headers.get("Content-Type")?.includes("json");
    const body = isJSON ? await response.json() : { error: (await response.text()).trim() };
    return { code: response.status, body, error: response.ok && isJSON ? "" : body.error || `HTTP status ${response.status}` };
  } catch {
    return { code: 0, body: {}, error: "The router does not answer." };
  }
}

export const get = (path, timeout = 10000) => request(path, timeout);

// change posts to /set. Its timeout is above the router's own 8 s, so that a change never applies after it was reported as failed.
export async function change(body) {
  if (/[^\x20-\x7e]/.test(token())) {
    return { code: 401, body: {}, error: "The token has a character that a browser cannot send." };
  }
  return request("set", 12000, { method: "POST", headers: { Authorization: `Bearer ${token()}` }, body: JSON.stringify(body) });
}

// poll asks again and again. The router takes a second over each answer, to measure rates.
export async function poll(path, rest, use) {
  for (;;) {
    const answer = await get(path, 5000 + 5 * rest);
    try {
      use(answer);
    } catch (error) {
      reportError(error); // one answer that cannot be shown must not end the updates
    }
    await new Promise((resolve) => setTimeout(resolve, answer.error ? 1000 : rest));
  }
}
