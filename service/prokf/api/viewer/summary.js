// The table of the sessions that are open.

import { short } from "./drawing.js";
import { age, isSilent, moment } from "./times.js";

const VERDICTS = {
  ok: "noise fits",
  noise_too_low: "noise set too low",
  noise_too_high: "noise set too high",
  too_few_readings: "too few readings",
};
const FAULTS = ["frozen", "silent", "noise_too_low"];

export const make = (tag, properties) => Object.assign(document.createElement(tag), properties);

function sensorsOf({ sensors = {} }) {
  return Object.entries(sensors).map(([name, { verdict, readings, last_t }]) => make("span", {
    textContent: `${name}: ${VERDICTS[verdict] ?? verdict}`,
    className: `sensor ${FAULTS.includes(verdict) ? "fault" : verdict === "ok" ? "sound" : ""}`,
    title: `${readings} readings, the last at ${moment(last_t)}`,
  }));
}

/** By the title of its column: text, or a list of elements. */
function cellsOf(track, errors, received) {
  const last = track.estimates.at(-1);
  const { spec, health } = track.description;
  const place = last.geo
    ? `${last.geo.lat.toFixed(5)}°, ${last.geo.lon.toFixed(5)}°`
    : last.mean.slice(0, track.isPlanar ? 2 : 1).map((value) => short(value, 5)).join(", ");
  const always = { Time: moment(last.t), Age: age(received) };
  if (track.isTruth) return { ...always, Estimate: place };
  const unit = track.isPlace ? "\u00a0m" : "";
  const rms = errors?.length && Math.hypot(...errors.map(([, error]) => error)) / Math.sqrt(errors.length);
  const speed = last.geo ? `, ${last.geo.speed.toFixed(1)}\u00a0m/s` : "";
  const favoured = last.noise_scale ? `process\u00a0noise\u00a0×${short(last.noise_scale, 2)}` : "";
  return {
    ...always,
    Method: spec.method.type ?? spec.method,
    "RMS error": errors?.length ? short(rms) + unit : "",
    Estimate: `${place} ±\u00a0${short(Math.sqrt(last.cov[0][0]), 2)}${unit}${speed}`,
    Surprising: health.readings ? `${Math.round(100 * health.surprise_share)}%` : "",
    Health: [...sensorsOf(health), favoured],
  };
}

function whyNotShown(track, drawn) {
  if (track.problem || !track.description) return track.problem || "…";
  if (!drawn.includes(track)) return "of another kind, so not drawn";
  return track.estimates.length ? "" : "not started yet";
}

export function replaceIfChanged(parent, rows) {
  // Left alone, its text can be selected and its tooltips read.
  const same = (row, k) => row.isEqualNode(parent.children[k]);
  if (rows.length !== parent.children.length || !rows.every(same)) parent.replaceChildren(...rows);
}

export function drawSummary(open, drawn, errors, fleet) {
  const compared = errors.size ? ["RMS error"] : [];
  const titles = ["Method", ...compared, "Estimate", "Time", "Age", "Surprising", "Health"];
  const head = make("tr");
  head.append(...["Session", ...titles].map((textContent) => make("th", { textContent })));
  replaceIfChanged(document.querySelector("#summary thead"), [head]);
  replaceIfChanged(document.querySelector("#summary tbody"), open.map((track) => {
    const received = fleet.sessions.get(track.id)?.received ?? track.description?.received;
    const row = make("tr", { className: isSilent(received) ? "silent" : "" });
    row.style.setProperty("--colour", `var(--${track.ink})`);
    row.append(make("th", { textContent: track.id }));
    const why = whyNotShown(track, drawn);
    if (why) row.append(make("td", { textContent: why, colSpan: titles.length }));
    const cells = why ? {} : cellsOf(track, errors.get(track), received);
    for (const title of why ? [] : titles) {
      const cell = row.appendChild(make("td"));
      cell.dataset.title = title;
      if (cells[title]) cell.append(...[cells[title]].flat());
    }
    return row;
  }));
}
