// Dates, clock times and ages, in the reader's own zone.

import { roundStep, short } from "./drawing.js";
import { serverTime } from "./server.js";

const [MINUTE, HOUR, DAY] = [60, 3600, 86400];
const CLOCK_STEPS = [DAY, 12 * HOUR, 6 * HOUR, 3 * HOUR, HOUR, 1800, 900, 300, 120, MINUTE, 30, 15, 5];
const SILENT_AFTER = Number(new URLSearchParams(location.search).get("silent")) || 5 * MINUTE;

/** Smaller times count from some start of their own. */
export const isDate = (t) => t >= 1e8 && t < 1e11;

const zoneOffset = (t) => -MINUTE * new Date(t * 1000).getTimezoneOffset();
const local = (t) => new Date(Math.round((t + zoneOffset(t)) * 1000)).toISOString();
const zoneName = new Intl.DateTimeFormat(undefined, { timeZoneName: "short" });

export function moment(t) {
  if (!isDate(t)) return t === null ? "" : short(t, 8);
  const zone = zoneName.formatToParts(t * 1000).find(({ type }) => type === "timeZoneName").value;
  return `${local(t).slice(0, 10)} ${local(t).slice(11, 19)}\u00a0${zone}`;
}

/** About `count` round times, each as [t, label, the date if it is a new one]. */
export function timeTicks(first, last, count) {
  const wanted = (last - first || 1) / count;
  const isDated = isDate(first) && isDate(last);
  const step = !isDated || wanted < 5 ? roundStep(wanted)
    : wanted > DAY ? DAY * roundStep(wanted / DAY) : CLOCK_STEPS.find((size) => size <= wanted);
  const offset = isDated ? zoneOffset(first) : 0;
  const start = Math.ceil((first + offset) / step) * step - offset;
  const times = Array.from({ length: 60 }, (_, k) => start + k * step).filter((t) => t <= last);
  return times.map((t) => {
    if (!isDated) return [t, short(t, 8), ""];
    // Noon is on the same day whatever summer time has done since the first tick.
    if (step >= DAY) return [t, local(t + DAY / 2).slice(0, 10), ""];
    return [t, local(t).slice(11, step < 1 ? 23 : step < MINUTE ? 19 : 16), local(t).slice(0, 10)];
  });
}

/** `received` is the server's clock at a session's last change, or null if that is not known. */
export function age(received) {
  if (received == null) return "";
  const seconds = Math.max(serverTime() - received, 0);
  const [size, unit] = [[DAY, "d"], [HOUR, "h"], [MINUTE, "min"]].find(([size]) => seconds >= size) ?? [1, "s"];
  return `${Math.floor(seconds / size)}\u00a0${unit}`;
}

export const isSilent = (received) => received != null && serverTime() - received > SILENT_AFTER;
