// The form by which a holder of the token changes one direction.

import { change } from "./api.js";
import { token, watchToken } from "./token.js";

const form = document.getElementById("controls");
const fields = form.elements;
const outcome = form.querySelector("output");
let direction;
let down;

async function send(body) {
  const { error, body: { warnings = [] } } = await change(body);
  outcome.textContent = error || warnings.join("\n");
  return !error;
}

const typed = ["rate", "delay", "loss"].map((name) => fields[name]);

form.onsubmit = async (event) => {
  event.preventDefault();
  const given = typed.filter((field) => field.value.trim());
  if (await send({ set: Object.fromEntries(given.map((field) => [`${direction}.${field.name}`, field.value])) })) {
    given.forEach((field) => { field.value = ""; });
  }
};
fields.cut.onclick = () => send({ set: { [`${direction}.down`]: !down } });
fields.revert.onclick = () => send({ reset: true });
watchToken(() => { form.querySelector("fieldset").disabled = !token(); });

// showControls takes the rate as text, since the page has its own way to write one.
export function showControls(status, shown, rate) {
  const link = status[shown];
  [direction, down] = [shown, link.down];
  form.hidden = !status.takes_token;
  [fields.rate.placeholder, fields.delay.placeholder, fields.loss.placeholder] = [rate, `${link.delay_ms}ms`, `${Number((100 * link.loss).toPrecision(3))}%`];
  fields.cut.textContent = `${down ? "restore" : "cut"} ${direction}`;
}
