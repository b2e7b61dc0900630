// The list of sessions. A name opens one, and its box lays it over those that are open.

import { age, isSilent } from "./times.js";

const MOST_SHOWN = 200;
const list = document.getElementById("sessions");
let listed = "";

function item(id, toggle) {
  const link = Object.assign(document.createElement("a"), { textContent: id, title: id });
  link.href = `#${new URLSearchParams({ sessions: id })}`;
  const box = Object.assign(document.createElement("input"), { type: "checkbox", value: id });
  box.setAttribute("aria-label", `Overlay ${id}`);
  box.onchange = () => toggle(id);
  const li = document.createElement("li");
  li.append(link, Object.assign(document.createElement("span"), { className: "age", title: "Since its last change" }), box);
  return li;
}

export function drawList(sessions, search, open, toggle) {
  const found = [...sessions.keys()].filter((id) => id.toLowerCase().includes(search)).sort();
  const shown = found.slice(0, MOST_SHOWN);
  if (shown.join() !== listed) {
    // Rows that stay are left in place, so that they keep the keyboard's focus.
    const wanted = new Set(shown);
    for (const li of [...list.children]) if (!wanted.has(li.lastChild.value)) li.remove();
    shown.forEach((id, k) => {
      if (list.children[k]?.lastChild.value !== id) list.insertBefore(item(id, toggle), list.children[k] ?? null);
    });
    listed = shown.join();
  }
  for (const li of list.children) {
    const [, since, box] = li.children;
    const { received } = sessions.get(box.value);
    box.checked = open.includes(box.value);
    if (since.textContent !== age(received)) since.textContent = age(received);
    li.classList.toggle("silent", isSilent(received));
  }
  const hint = found.length > 1 ? "Tick several to compare them." : "";
  document.getElementById("list-note").textContent =
    found.length > shown.length ? `${found.length - shown.length} more: search to narrow.`
    : search && !found.length ? "No session matches." : hint;
  document.getElementById("count").textContent = sessions.size;
}
