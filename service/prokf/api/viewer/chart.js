// Values over time.

import { calmRange, colour, crosses, dots, line, prepare, roundStep, shade, short } from "./drawing.js";

function timeLabel(t, step) {
  if (t < 1e8 || t > 1e11) return short(t, 8);
  const text = new Date(t * 1000).toISOString();
  return step >= 86400 ? text.slice(0, 10) : text.slice(11, step < 1 ? 22 : 19);
}

/**
 * Each series has a `colour` and any of `line`, `dots`, `odd`, `ahead` (lists of [t, value]) and
 * `band` (of [t, low, high]).
 */
export function drawChart(canvas, series, { logarithmic = false, fromZero = false } = {}) {
  const { pen, width, height } = prepare(canvas);
  const shown = series.flatMap((s) => [...(s.line ?? []), ...(s.dots ?? []), ...(s.ahead ?? [])]);
  if (!shown.length) return;
  const warp = logarithmic ? (value) => Math.log10(Math.max(value, 0.01)) : (value) => value;
  const [first, last] = calmRange(shown.map(([t]) => t));
  let [low, high] = logarithmic ? [-2, 3] : calmRange(shown.map(([, value]) => value));
  if (!logarithmic) {
    const halves = series.flatMap((s) => s.band ?? []).map(([, a, b]) => (b - a) / 2).sort((a, b) => a - b);
    const margin = Math.max(0.1 * (high - low), 1.5 * (halves[halves.length >> 1] ?? 0), 1e-9 * high) || 1;
    [low, high] = [fromZero ? 0 : low - margin, high + margin];
  }

  const box = [54, 6, width - 4, height - 18];
  const x = (t) => box[0] + ((t - first) / (last - first || 1)) * (box[2] - box[0]);
  const y = (level) => box[3] - ((level - low) / (high - low)) * (box[3] - box[1]);
  const at = ([t, value]) => [x(t), Math.min(Math.max(y(warp(value)), -1e4), 1e4)];

  pen.fillStyle = colour("muted");
  const ticks = (from, to, step) =>
    Array.from({ length: 40 }, (_, k) => (Math.ceil(from / step) + k) * step).filter((v) => v <= to);
  for (const level of ticks(low, high, logarithmic ? 1 : roundStep(((high - low) * 55) / height))) {
    line(pen, [[box[0], y(level)], [box[2], y(level)]], colour("line"), 0.6);
    const label = short(logarithmic ? 10 ** level : level, 7);
    Object.assign(pen, { textAlign: "right" }).fillText(label, box[0] - 6, y(level) + 4);
  }
  const step = roundStep(((last - first || 1) * 180) / width);
  for (const t of ticks(first, last, step).filter((t) => x(t) < width - 30)) {
    Object.assign(pen, { textAlign: "center" }).fillText(timeLabel(t, step), x(t), height - 3);
  }

  pen.save();
  pen.beginPath();
  pen.rect(box[0], box[1], box[2] - box[0], box[3] - box[1]);
  pen.clip();
  for (const s of series) {
    const band = s.band ?? [];
    shade(pen, [...band, ...band.map(([t, , top]) => [t, top]).reverse()].map(at), s.colour);
    dots(pen, (s.dots ?? []).map(at), s.line ? colour("muted") : s.colour);
    line(pen, (s.line ?? []).map(at), s.colour, 1.6);
    line(pen, (s.ahead ?? []).map(at), s.colour, 1.6, [5, 4]);
    crosses(pen, (s.odd ?? []).map(at), box);
  }
  pen.restore();
}
