// Values over time.

import { calmRange, colour, crosses, diamonds, dots, flags, label, line, prepare, roundStep, shade, short } from "./drawing.js";
import { isDate, timeTicks } from "./times.js";

function drawTimes(pen, ticks, x, width, top) {
  let [freeFrom, lastDate] = [0, ""];
  pen.textAlign = "center";
  for (const [t, text, date] of ticks) {
    const lines = date === lastDate ? [text] : [text, date];
    const half = Math.max(...lines.map((part) => pen.measureText(part).width)) / 2;
    if (x(t) - half < freeFrom || x(t) + half > width) continue;
    lines.forEach((part, k) => pen.fillText(part, x(t), top + 14 + 13 * k));
    [freeFrom, lastDate] = [x(t) + half + 10, date];
  }
}

/**
 * Each series has a `colour` and any of `dots`, `odd`, `restarts`, `ahead` (lists of [t, value]),
 * `alarms` (of [[t, value], name]), `lines` (of lists of [t, value]),
 * `bands` (of lists of [t, low, high]) and `limits` (of [value, name, colour]).
 */
export function drawChart(canvas, series, { logarithmic = false, fromZero = false } = {}) {
  const { pen, width, height } = prepare(canvas);
  const shown = series.flatMap((s) => [...(s.lines?.flat() ?? []), ...(s.dots ?? []), ...(s.ahead ?? [])]);
  if (!shown.length) return;
  const warp = logarithmic ? (value) => Math.log10(Math.max(value, 0.01)) : (value) => value;
  const [first, last] = calmRange(shown.map(([t]) => t));
  let [low, high] = logarithmic ? [-2, 3] : calmRange(shown.map(([, value]) => value));
  if (!logarithmic) {
    for (const [, value] of series.flatMap((s) => s.restarts?.slice(-1) ?? [])) {
      [low, high] = [Math.min(low, value), Math.max(high, value)];
    }
    const halves = series.flatMap((s) => s.bands?.flat() ?? []).map(([, a, b]) => (b - a) / 2).sort((a, b) => a - b);
    const margin = Math.max(0.1 * (high - low), 1.5 * (halves[halves.length >> 1] ?? 0), 1e-9 * high) || 1;
    [low, high] = [fromZero ? 0 : low - margin, high + margin];
  }

  const step = logarithmic ? 1 : roundStep(((high - low) * 55) / height);
  const levels = Array.from({ length: 40 }, (_, k) => (Math.ceil(low / step) + k) * step).filter((v) => v <= high);
  const labels = levels.map((level) => short(logarithmic ? 10 ** level : level, 7));
  const left = 10 + Math.max(24, ...labels.map((text) => pen.measureText(text).width));
  const box = [left, 6, width - 4, height - (isDate(first) ? 31 : 18)];
  const x = (t) => box[0] + ((t - first) / (last - first || 1)) * (box[2] - box[0]);
  const y = (level) => box[3] - ((level - low) / (high - low)) * (box[3] - box[1]);
  const at = ([t, value]) => [x(t), Math.min(Math.max(y(warp(value)), -1e4), 1e4)];

  pen.fillStyle = colour("muted");
  levels.forEach((level, k) => {
    line(pen, [[box[0], y(level)], [box[2], y(level)]], colour("line"), 0.6);
    Object.assign(pen, { textAlign: "right" }).fillText(labels[k], box[0] - 6, y(level) + 4);
  });
  drawTimes(pen, timeTicks(first, last, Math.max(width / 180, 2.5)), x, width, box[3]);

  pen.save();
  pen.beginPath();
  pen.rect(box[0], box[1], box[2] - box[0], box[3] - box[1]);
  pen.clip();
  for (const s of series) {
    for (const [value, name, ink] of s.limits ?? []) {
      const [, level] = at([first, value]);
      line(pen, [[box[0], level], [box[2], level]], ink, 1.5, [8, 3]);
      label(Object.assign(pen, { textAlign: "left" }), name, [box[0] + 4, level - 4], ink);
    }
    for (const band of s.bands ?? []) {
      shade(pen, [...band, ...band.map(([t, , top]) => [t, top]).reverse()].map(at), s.colour);
    }
    dots(pen, (s.dots ?? []).map(at), s.lines ? colour("muted") : s.colour);
    for (const points of s.lines ?? []) line(pen, points.map(at), s.colour, 1.6);
    diamonds(pen, (s.restarts ?? []).map(at), s.colour);
    line(pen, (s.ahead ?? []).map(at), s.colour, 1.6, [5, 4]);
    crosses(pen, (s.odd ?? []).map(at), box);
    flags(pen, (s.alarms ?? []).map(([point, name]) => [at(point), name]), box);
  }
  pen.restore();
}
