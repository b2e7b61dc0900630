// The view of one session, or of several laid over each other.

import { drawZones, limitsOf, listAnswers } from "./answers.js";
import { drawChart } from "./chart.js";
import { colour, crosses, diamonds, dots, flags, line, shade } from "./drawing.js";
import { projectionAround } from "./earth.js";
import { drawSummary } from "./summary.js";

const element = (id) => document.getElementById(id);
const canvasOf = (id) => element(id).querySelector("canvas");
const ELLIPSE_95 = Math.sqrt(5.991);
const LEGEND = ["• readings", "× surprising", "◯ 95% region", "╌ forecast, with its 50% and 95% intervals"];

let projection = null;

export function forgetPlace() {
  projection = null;
}

const placeOf = ({ geo }) => [geo.lat, geo.lon];

function positionOf(track, estimate) {
  return track.isPlace ? projection.toPlane(placeOf(estimate)) : estimate.mean.slice(0, track.isPlanar ? 2 : 1);
}

/** The plane's units in one of the estimate's. */
const stretchAt = (track, estimate) => (track.isPlace ? projection.stretch(placeOf(estimate)) : 1);

/** Where a reading says the thing is, if it says so. */
function readingOf(track, estimate) {
  const { y } = estimate;
  const { type, degrees, at: usualSite } = track.spec.sensors[estimate.sensor] ?? {};
  if (!y || y.slice(0, 2).includes(null)) return null;
  if (type === "position") return track.isPlace ? projection.toPlane(y) : y;
  const at = estimate.at ?? usualSite ?? (track.isPlace ? null : [0, 0]);
  if (!at || (type !== "radar" && type !== "range_bearing")) return null;
  const site = track.isPlace ? projection.toPlane(at) : at;
  const [range, bearing] = [y[0] * stretchAt(track, estimate), degrees ? (y[1] * Math.PI) / 180 : y[1]];
  return [site[0] + range * Math.cos(bearing), site[1] + range * Math.sin(bearing)];
}

/** The reading of one state, if a sensor reads just that. */
function readValueOf(track, { sensor, y }, state) {
  const { type, H, outputs } = track.spec.sensors[sensor] ?? {};
  if (!y) return null;
  if (type === "position") return y[state];
  if (type === "linear") return y[H.findIndex((row) => row.every((h, k) => h === Number(k === state)))];
  return outputs && y[outputs.findIndex((text) => text.trim() === track.description.states[state])];
}

function ellipse(track, estimate) {
  const [[x, y], [[xx, xy], [, yy]]] = [positionOf(track, estimate), estimate.cov];
  const reach = ELLIPSE_95 * stretchAt(track, estimate);
  const across = Math.sqrt(xx);
  const lean = xy / (across || 1);
  const up = Math.sqrt(Math.max(yy - lean ** 2, 0));
  return Array.from({ length: 49 }, (_, k) => {
    const [cos, sin] = [Math.cos, Math.sin].map((f) => reach * f((k * Math.PI) / 24));
    return [x + across * cos, y + lean * cos + up * sin];
  });
}

/** The outline of each of a forecast's intervals, or its own ellipse if it has none. */
function regionsOf(track, estimate) {
  const outline = ({ radius, low, high }) => {
    if (low) return [low, [high[0], low[1]], high, [low[0], high[1]], low];
    const variance = (radius / ELLIPSE_95) ** 2;
    return ellipse(track, { ...estimate, cov: [[variance, 0], [0, variance]] });
  };
  return estimate.intervals?.map(outline) ?? [ellipse(track, estimate)];
}

function drawPlane(plane, tracks, truth) {
  const paths = new Map(tracks.map((track) => [track, track.estimates.map((e) => positionOf(track, e))]));
  const stds = tracks.flatMap((track) => track.estimates.map((e) => Math.sqrt(e.cov[0][0]))).sort((a, b) => a - b);
  const inView = paths.get(truth) ?? [...paths.values()].flat();
  // Where a track has just restarted, its few new points are no outliers.
  const fresh = truth ? [] : tracks.flatMap((track) => track.restarts.slice(-1).map((e) => positionOf(track, e)));
  // A lone track's forecast is drawn with its intervals, so it must be in view too.
  const ahead = tracks.length === 1 ? tracks[0].forecast.slice(-1).map((e) => positionOf(tracks[0], e)) : [];
  const musts = [...fresh, ...ahead];
  const pen = plane.begin(inView, tracks[0].isPlace ? projection : null, 10 * (stds[stds.length >> 1] ?? 0), musts);
  plane.onPick = () => {};
  drawZones(pen, plane, projection, tracks);
  const box = [0, 0, plane.width, plane.height];
  for (const track of tracks.filter((track) => track !== truth)) {
    const onScreen = (estimates) => estimates.map((e) => readingOf(track, e)).filter(Boolean).map(plane.toScreen);
    dots(pen, onScreen(track.estimates), colour("muted"), 1.5);
    // Among several methods, only what surprises the last of them is marked.
    if (track === tracks.findLast((other) => other !== truth)) {
      crosses(pen, onScreen(track.estimates.filter((e) => e.surprising)), box);
      const alarms = track.alarms.map((e) => [plane.toScreen(readingOf(track, e) ?? positionOf(track, e)), e.alarm]);
      flags(pen, alarms, box);
    }
  }
  for (const [track, path] of paths) {
    if (!path.length) continue;
    const ink = colour(track.ink);
    const onScreen = (estimates) => estimates.map((estimate) => plane.toScreen(positionOf(track, estimate)));
    for (const run of track.runs) line(pen, onScreen(run), ink, track === truth ? 1.2 : 2);
    diamonds(pen, onScreen(track.restarts), ink);
    dots(pen, [plane.toScreen(path.at(-1))], ink, track === truth ? 3 : 4);
    if (track === truth) continue;
    const outline = ellipse(track, track.estimates.at(-1)).map(plane.toScreen);
    shade(pen, outline, ink);
    line(pen, outline, ink, 1);
    line(pen, onScreen(track.forecast), ink, 1.5, [5, 4]);
    if (track.forecast.length && tracks.length === 1) {
      for (const region of regionsOf(track, track.forecast.at(-1))) line(pen, region.map(plane.toScreen), ink, 1, [3, 4]);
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
    const bounds = (e) => {
      const half = 1.96 * Math.sqrt(e.cov[state][state]);
      return [e.t ?? e.seq, e.mean[state] - half, e.mean[state] + half];
    };
    const { runs, restarts } = track;
    const levels = track.forecast[0]?.intervals?.filter(({ low }) => state < low?.length) ?? [];
    const ahead = levels.map((_, k) => track.forecast.map((e) => [e.t, e.intervals[k].low[state], e.intervals[k].high[state]]));
    const bands = [...runs.map((run) => run.map(bounds)), ...(ahead.length ? ahead : [track.forecast.map(bounds)])];
    const own = { colour: colour(track.ink), lines: runs.map((run) => run.map(point)), restarts: restarts.map(point) };
    own.limits = limitsOf(track, state);
    own.alarms = track.alarms.map((e) => [read([e])[0] ?? point(e), e.alarm]);
    const odd = read(track.estimates.filter((estimate) => estimate.surprising));
    return track === truth ? own : { ...own, bands, odd, dots: read(track.estimates), ahead: track.forecast.map(point) };
  });
  drawChart(canvasOf("values"), series);
}

function errorsOf(track, truth) {
  const real = new Map(truth.estimates.map((estimate) => [estimate.t, positionOf(truth, estimate)]));
  return track.estimates.filter(({ t }) => real.has(t)).map((estimate) => {
    const offsets = positionOf(track, estimate).map((value, axis) => value - real.get(estimate.t)[axis]);
    return [estimate.t, Math.hypot(...offsets) / stretchAt(track, estimate)];
  });
}

export function drawDetail(plane, open, fleet) {
  open.forEach((track, k) => (track.ink = track.isTruth ? "text" : `track-${k % 6}`));
  const loaded = open.filter((track) => track.description);
  const tracks = loaded.filter((t) => t.isPlace === loaded[0].isPlace && t.isPlanar === loaded[0].isPlanar);
  const truth = tracks.length > 1 ? tracks.find((track) => track.isTruth) : undefined;
  const filters = tracks.filter((track) => track !== truth);
  // The latest place, since a first fix may be anywhere.
  const latest = tracks.find((track) => track.isPlace && track.estimates.length)?.estimates.at(-1);
  if (latest) projection ??= projectionAround(placeOf(latest));
  const errors = new Map(truth ? filters.map((track) => [track, errorsOf(track, truth)]) : []);
  drawSummary(open, tracks, errors, fleet);
  listAnswers(tracks);

  const visible = { plane: tracks[0]?.isPlanar, values: tracks[0]?.isPlanar === false, errors: truth, nis: tracks[0] };
  for (const [id, isShown] of Object.entries(visible)) element(id).hidden = !isShown;
  if (visible.plane) drawPlane(plane, tracks, truth);
  if (visible.values) drawValues(tracks, truth);
  const lines = [...errors].map(([track, line]) => ({ colour: colour(track.ink), lines: [line] }));
  if (truth) drawChart(canvasOf("errors"), lines, { fromZero: true });
  const scores = filters.map((track) => {
    const scored = track.estimates.filter(({ nis }) => nis !== null);
    const points = (estimates) => estimates.map((e) => [e.t ?? e.seq, Math.min(e.nis, 800)]);
    const odd = filters.length > 1 ? [] : points(scored.filter((estimate) => estimate.surprising));
    return { colour: colour(track.ink), dots: points(scored), odd };
  });
  if (visible.nis) drawChart(canvasOf("nis"), scores, { logarithmic: true });
  const restarts = tracks.flatMap((track) => track.restarts).length;
  const keys = restarts ? [...LEGEND, `◇ ${restarts} restart${restarts > 1 ? "s" : ""}`] : [...LEGEND];
  if (tracks.some((track) => track.alarms.length)) keys.push("● alarm");
  return keys.map((key) => key.replaceAll(" ", "\u00a0")).join("\u2003");
}
