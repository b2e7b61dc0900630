// Requests, the key, and the feed of changes.

const dialog = document.getElementById("key-dialog");
let key = sessionStorage.getItem("prokf-key") ?? "";
let asking = null;
let clockLead = 0;

/** In seconds. This computer's clock may be wrong, so ages are not taken from it alone. */
export const serverTime = () => Date.now() / 1000 + clockLead;

function noteClock(reply) {
  // The header counts whole seconds and may be a second old, so a small lead is noise.
  const lead = (Date.parse(reply.headers.get("Date")) - Date.now()) / 1000 + 1;
  if (Math.abs(lead - clockLead) > 3) clockLead = lead;
}

function askForKey() {
  asking ??= new Promise((resolve) => {
    document.getElementById("key-note").textContent = key
      ? "That key was refused."
      : "A read-only key will do. It is kept until this tab closes.";
    dialog.onclose = () => {
      const input = document.getElementById("key");
      // A header cannot carry other characters.
      key = input.value.trim().replace(/[^ -~]/g, "?");
      input.value = "";
      sessionStorage.setItem("prokf-key", key);
      asking = null;
      resolve();
    };
    dialog.showModal();
  });
  return asking;
}

/** The reply's JSON, or null if there is no such session. */
export async function get(path, query = {}) {
  for (;;) {
    const headers = key ? { Authorization: `Bearer ${key}` } : {};
    const reply = await fetch(`v1/${path}?${new URLSearchParams(query)}`, { headers });
    noteClock(reply);
    if (reply.status === 404) return null;
    if (reply.ok) return reply.json();
    if (reply.status !== 401) throw new Error((await reply.json()).detail);
    await askForKey();
  }
}

function open(prefix) {
  const url = new URL(`v1/stream?${new URLSearchParams({ prefix, batch: true })}`, location.href);
  url.protocol = url.protocol.replace("http", "ws");
  const encoded = btoa(key).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");
  return new WebSocket(url, key ? ["prokf", `bearer.${encoded}`] : ["prokf"]);
}

/** Stays connected for ever. `onOpen` reloads whatever may have been missed. */
export async function follow(prefix, { onOpen, onMessage, onDown }) {
  for (;;) {
    try {
      // A page cannot read why a websocket was refused, so ask over HTTP first.
      await get("sessions", { prefix, limit: 1 });
      const socket = open(prefix);
      socket.onopen = () => onOpen().catch(() => socket.close());
      socket.onmessage = (event) => JSON.parse(event.data).forEach(onMessage);
      await new Promise((resolve) => (socket.onclose = resolve));
      onDown("");
    } catch (error) {
      onDown(error instanceof TypeError ? "" : error.message);
    }
    await new Promise((resolve) => setTimeout(resolve, 1000));
  }
}
