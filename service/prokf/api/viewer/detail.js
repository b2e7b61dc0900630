// The view of one session, or of several laid over each other.

import { drawChart } from "./chart.js";
import { colour, crosses, dots, line, shade, short } from "./drawing.js";
import { projection } from "./plane.js";

const element = (id) => document.getElementById(id);
const canvasOf = (id) => element(id).querySelector("canvas");
const ELLIPSE_95 = Math.sqrt(5.991);
const VERDICTS = { ok: "fits", noise_too_low: "set too low", noise_too_high: "set too high" };

let centre = null;

export function forgetPlace() {
  centre = null;
}

function positionOf(track, estimate) {
  if (!track.isPlace) return estimate.mean.slice(0, track.isPlanar ? 2 : 1);
  const place = [estimate.geo.lat, estimate.geo.lon];
  return (centre ??= projection(place))(place);
}

/** Where a reading says the thing is, if it says so. */
function readingOf(track, { sensor, y }) {
  const { type, at } = track.spec.sensors[sensor] ?? {};
  if (!y || y.slice(0, 2).includes(null)) return null;
  if (type === "position") return track.isPlace ? centre(y) : y;
  if (type !== "radar" && type !== "range_bearing") return null;
  const site = track.isPlace ? centre(at) : (at ?? [0, 0]);
  return [site[0] + y[0] * Math.cos(y[1]), site[1] + y[0] * Math.sin(y[1])];
}

/** The reading of one state, if a sensor reads just that. */
function readValueOf(track, { sensor, y }, state) {
  const { type, H, outputs } = track.spec.sensors[sensor] ?? {};
  if (type === "position") return y[state];
  if (type === "linear") return y[H.findIndex((row) => row.every((h, k) => h === Number(k === state)))];
  return outputs && y[outputs.findIndex((text) => text.trim() === track.description.states[state])];
}

function ellipse([x, y], [[xx, xy], [, yy]]) {
  const across = Math.sqrt(xx);
  const lean = xy / (across || 1);
  const up = Math.sqrt(Math.max(yy - lean ** 2, 0));
  return Array.from({ length: 49 }, (_, k) => {
    const [cos, sin] = [Math.cos, Math.sin].map((f) => ELLIPSE_95 * f((k * Math.PI) / 24));
    return [x + across * cos, y + lean * cos + up * sin];
  });
}

function drawPlane(plane, tracks, truth) {
  const paths = new Map(tracks.map((track) => [track, track.estimates.map((e) => positionOf(track, e))]));
  const stds = tracks.flatMap((track) => track.estimates.map((e) => Math.sqrt(e.cov[0][0]))).sort((a, b) => a - b);
  const inView = paths.get(truth) ?? [...paths.values()].flat();
  const pen = plane.begin(inView, tracks[0].isPlace ? "m" : "", 10 * (stds[stds.length >> 1] ?? 0));
  plane.onPick = () => {};
  for (const track of tracks.filter((track) => track !== truth)) {
    const onScreen = (estimates) => estimates.map((e) => readingOf(track, e)).filter(Boolean).map(plane.toScreen);
    dots(pen, onScreen(track.estimates), colour("muted"), 1.5);
    // Among several methods, only what surprises the last of them is marked.
    if (track === tracks.findLast((other) => other !== truth)) {
      crosses(pen, onScreen(track.estimates.filter((e) => e.surprising)), [0, 0, plane.width, plane.height]);
    }
  }
  for (const [track, path] of paths) {
    if (!path.length) continue;
    const ink = colour(track.ink);
    line(pen, path.map(plane.toScreen), ink, track === truth ? 1.2 : 2);
    dots(pen, [plane.toScreen(path.at(-1))], ink, track === truth ? 3 : 4);
    if (track === truth) continue;
    const outline = ellipse(path.at(-1), track.estimates.at(-1).cov).map(plane.toScreen);
    shade(pen, outline, ink);
    line(pen, outline, ink, 1);
    const ahead = track.forecast.map((estimate) => positionOf(track, estimate));
    line(pen, ahead.map(plane.toScreen), ink, 1.5, [5, 4]);
    if (ahead.length && tracks.length === 1) {
      line(pen, ellipse(ahead.at(-1), track.forecast.at(-1).cov).map(plane.toScreen), ink, 1, [3, 4]);
    }
  }
}

function drawValues(tracks, truth) {
  const select = element("state");
  const { states } = tracks[0].description;
  if ([...select.options].map((option) => option.text).join() !== states.join()) {
    select.replaceChildren(...states.map((name) => new Option(name)));
  }
  const state = select.selectedIndex;
  const series = tracks.filter((track) => state < track.description.states.length).map((track) => {
    const point = (e) => [e.t ?? e.seq, e.mean[state]];
    const read = (estimates) =>
      estimates.map((e) => [e.t ?? e.seq, readValueOf(track, e, state)]).filter(([, v]) => Number.isFinite(v));
    const band = [...track.estimates, ...track.forecast].map((e) => {
      const half = 1.96 * Math.sqrt(e.cov[state][state]);
      return [e.t ?? e.seq, e.mean[state] - half, e.mean[state] + half];
    });
    const own = { colour: colour(track.ink), line: track.estimates.map(point) };
    const odd = read(track.estimates.filter((estimate) => estimate.surprising));
    return track === truth ? own : { ...own, band, odd, dots: read(track.estimates), ahead: track.forecast.map(point) };
  });
  drawChart(canvasOf("values"), series);
}

function errorsOf(track, truth) {
  const real = new Map(truth.estimates.map((estimate) => [estimate.t, positionOf(truth, estimate)]));
  return track.estimates.filter(({ t }) => real.has(t)).map((estimate) => {
    const offsets = positionOf(track, estimate).map((value, axis) => value - real.get(estimate.t)[axis]);
    return [estimate.t, Math.hypot(...offsets)];
  });
}

function summaryOf(track, errors) {
  const last = track.estimates.at(-1);
  if (track.problem || !track.description || !last) return [track.problem || (track.description ? "no reading yet" : "…")];
  const { spec, health } = track.description;
  const place = last.geo
    ? `${last.geo.lat.toFixed(5)}°, ${last.geo.lon.toFixed(5)}°`
    : positionOf(track, last).map((value) => short(value, 5)).join(", ");
  if (track.isTruth) return ["", ...(errors ? [""] : []), place];
  const unit = track.isPlace ? " m" : "";
  const rms = errors?.length ? Math.hypot(...errors.map(([, error]) => error)) / Math.sqrt(errors.length) : NaN;
  const favoured = last.noise_scale ? `; favours process noise ×${short(last.noise_scale, 2)}` : "";
  return [
    spec.method.type ?? spec.method,
    ...(errors ? [Number.isNaN(rms) ? "" : short(rms) + unit] : []),
    `${place} ± ${short(Math.sqrt(last.cov[0][0]), 2)}${unit}` + (last.geo ? `, ${short(last.geo.speed)} m/s` : ""),
    health.readings ? `${Math.round(100 * health.surprise_share)}%` : "",
    (VERDICTS[health.verdict] ?? "too few readings") + favoured,
  ];
}

function row(texts, headers) {
  const cell = (textContent, k) => Object.assign(document.createElement(k < headers ? "th" : "td"), { textContent });
  const tr = document.createElement("tr");
  tr.append(...texts.map(cell));
  return tr;
}

export function drawDetail(plane, open) {
  open.forEach((track, k) => (track.ink = track.isTruth ? "text" : `track-${k % 6}`));
  const loaded = open.filter((track) => track.description);
  const tracks = loaded.filter((t) => t.isPlace === loaded[0].isPlace && t.isPlanar === loaded[0].isPlanar);
  const truth = tracks.length > 1 ? tracks.find((track) => track.isTruth) : undefined;
  const filters = tracks.filter((track) => track !== truth);
  const errors = new Map(truth ? filters.map((track) => [track, errorsOf(track, truth)]) : []);

  const titles = ["Session", "Method", ...(truth ? ["RMS error"] : []), "Estimate", "Surprising", "Noise"];
  element("summary").querySelector("thead").replaceChildren(row(titles, titles.length));
  element("summary").querySelector("tbody").replaceChildren(...open.map((track) => {
    const isApart = track.description && !tracks.includes(track);
    const tr = row([track.id, ...(isApart ? ["of another kind, so not drawn"] : summaryOf(track, truth && (errors.get(track) ?? [])))], 1);
    tr.style.setProperty("--colour", `var(--${track.ink})`);
    return tr;
  }));

  const visible = { plane: tracks[0]?.isPlanar, values: tracks[0]?.isPlanar === false, errors: truth, nis: tracks[0] };
  for (const [id, isShown] of Object.entries(visible)) element(id).hidden = !isShown;
  if (visible.plane) drawPlane(plane, tracks, truth);
  if (visible.values) drawValues(tracks, truth);
  const lines = [...errors].map(([track, line]) => ({ colour: colour(track.ink), line }));
  if (truth) drawChart(canvasOf("errors"), lines, { fromZero: true });
  const scores = filters.map((track) => {
    const scored = track.estimates.filter(({ nis }) => nis !== null);
    const points = (estimates) => estimates.map((e) => [e.t ?? e.seq, Math.min(e.nis, 800)]);
    const odd = filters.length > 1 ? [] : points(scored.filter((estimate) => estimate.surprising));
    return { colour: colour(track.ink), dots: points(scored), odd };
  });
  if (visible.nis) drawChart(canvasOf("nis"), scores, { logarithmic: true });
  return "•\u00a0readings\u2003×\u00a0surprising\u2003◯\u00a095%\u00a0region\u2003╌\u00a0forecast";
}
