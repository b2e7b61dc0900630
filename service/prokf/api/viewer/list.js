// The list of sessions. A name opens one, and its box lays it over those that are open.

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
  li.append(link, box);
  return li;
}

export function drawList(ids, search, open, toggle) {
  const found = ids.filter((id) => id.toLowerCase().includes(search)).sort();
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
  for (const box of list.querySelectorAll("input")) box.checked = open.includes(box.value);
  const hint = found.length > 1 ? "Tick several to compare them." : "";
  document.getElementById("list-note").textContent =
    found.length > shown.length ? `${found.length - shown.length} more: search to narrow.`
    : search && !found.length ? "No session matches." : hint;
  document.getElementById("count").textContent = ids.length;
}
