// The form by which a holder of the token changes one direction.

const form = document.getElementById("controls");
const fields = form.elements;
const outcome = form.querySelector("output");
let direction;
let down;

// A link may bring the token after a #, which a browser does not send.
fields.token.value = new URLSearchParams(location.hash.slice(1)).get("token") ?? sessionStorage.token ?? "";
window.history.replaceState(null, "", location.pathname);

function unlock() {
  sessionStorage.token = fields.token.value;
  form.querySelector("fieldset").disabled = !fields.token.value;
}

async function change(body) {
  try {
    const response = await fetch("set", { method: "POST", headers: { Authorization: `Bearer ${fields.token.value}` }, body: JSON.stringify(body) });
    const { error } = await response.json();
    outcome.textContent = error ?? "";
    return !error;
  } catch {
    outcome.textContent = "The router does not answer.";
    return false;
  }
}

const typed = ["rate", "delay", "loss"].map((name) => fields[name]);

form.onsubmit = async (event) => {
  event.preventDefault();
  const given = typed.filter((field) => field.value.trim());
  if (await change({ set: Object.fromEntries(given.map((field) => [`${direction}.${field.name}`, field.value])) })) {
    given.forEach((field) => { field.value = ""; });
  }
};
fields.cut.onclick = () => change({ set: { [`${direction}.down`]: !down } });
fields.revert.onclick = () => change({ reset: true });
fields.token.oninput = unlock;
unlock();

// showControls takes the rate as text, since the page has its own way to write one.
export function showControls(status, shown, rate) {
  const link = status[shown];
  [direction, down] = [shown, link.down];
  form.hidden = !status.takes_token;
  [fields.rate.placeholder, fields.delay.placeholder, fields.loss.placeholder] = [rate, `${link.delay_ms}ms`, `${Number((100 * link.loss).toPrecision(3))}%`];
  fields.cut.textContent = `${down ? "restore" : "cut"} ${direction}`;
}
