// A session's zones, totals, events and alarms.

import { colour, label, line, short } from "./drawing.js";
import { azimuthal, wrap } from "./earth.js";
import { make, replaceIfChanged } from "./summary.js";
import { moment } from "./times.js";

const MOST_EVENTS = 50;
const shares = (count) => Array.from({ length: count + 1 }, (_, k) => k / count);

function circle({ at, radius }, isPlace) {
  const offsets = shares(72).map((share) => [Math.sin, Math.cos].map((f) => radius * f(2 * Math.PI * share)));
  return offsets.map(isPlace ? azimuthal(at).toPlace : ([x, y]) => [at[0] + x, at[1] + y]);
}

/** On the Earth an edge is straight in latitude and longitude, and so curved on the map. */
function polygon({ polygon: vertices }, isPlace) {
  if (!isPlace) return [...vertices, vertices[0]];
  return vertices.flatMap(([lat, lon], k) => {
    const [nextLat, nextLon] = vertices[(k + 1) % vertices.length];
    return shares(4).map((share) => [lat + share * (nextLat - lat), lon + share * wrap(nextLon - lon)]);
  });
}

const zonesOf = (track) => Object.entries(track.spec.zones ?? {});
const inkOf = (track, name) => colour(track.estimates.at(-1)?.zones?.[name]?.inside ? "good" : "muted");

/** Circles and polygons, in green while the track is inside. */
export function drawZones(pen, plane, projection, tracks) {
  const areas = tracks.flatMap((track) => zonesOf(track).filter(([, zone]) => zone.at || zone.polygon).map(([name, zone]) => {
    const outline = (zone.at ? circle : polygon)(zone, track.isPlace);
    const points = (track.isPlace ? outline.map(projection.toPlane) : outline).map(plane.toScreen);
    // One on the far side of the Earth is cut in two by the map's edge, and would cross the view.
    const halfWay = (track.isPlace && projection.world ? projection.world.side / 2 : Infinity) * plane.scale;
    if (points.some(([x], k) => k && Math.abs(x - points[k - 1][0]) > halfWay)) return name;
    line(pen, points, inkOf(track, name), 1.5, [8, 3]);
    const [top] = points.filter(([x, y]) => plane.shows([x, y - 30])).sort((a, b) => a[1] - b[1]);
    if (top) label(pen, name, [top[0] + 4, top[1] - 4], inkOf(track, name));
    return name;
  }));
  plane.canvas.dataset.zones = areas.join();
}

/** The ends of the ranges of one state, each as [value, name, colour]. */
export function limitsOf(track, state) {
  const { states } = track.description;
  return zonesOf(track)
    .filter(([, zone]) => (zone.state ?? states[0]) === states[state])
    .flatMap(([name, { min, max }]) => [min, max].filter(Number.isFinite).map((value) => [value, name, inkOf(track, name)]));
}

function wordsFor({ type, zone, size, alarm }) {
  if (alarm) return `alarm: ${alarm}`;
  return zone ? `${type} ${zone}` : `${type} of ${size.map((value) => (value > 0 ? "+" : "") + short(value)).join(", ")}`;
}

function present(track) {
  const { totals = {}, zones = {} } = track.estimates.at(-1) ?? {};
  const unit = (name) => (name === "moving_time" ? "\u00a0s" : track.isPlace ? "\u00a0m" : "");
  return [
    ...Object.entries(totals).map(([name, value]) => `${name.replace("_", " ")} ${short(value, 4)}${unit(name)}`),
    ...Object.keys(zones).filter((name) => zones[name].inside).map((name) => `inside ${name}`),
  ];
}

/** The totals, and the events in the steps that the page holds, newest first. */
export function listAnswers(tracks) {
  const section = document.getElementById("events");
  const own = (track, text) => (tracks.length > 1 ? `${track.id}: ${text}` : text);
  section.hidden = !tracks.some(({ spec, alarms }) => alarms.length || spec.totals?.length || spec.zones || spec.motion.jumps);
  const summary = tracks.flatMap((track) => present(track).map((text) => own(track, text))).join(" · ");
  replaceIfChanged(section.querySelector("h2 span"), [make("span", { textContent: summary })]);
  const eventsOf = (track) => [...track.estimates.flatMap((e) => e.events ?? []), ...track.alarms];
  const events = tracks.flatMap((track) => eventsOf(track).map((event) => [event, track]));
  const newest = events.sort(([a], [b]) => b.t - a.t).slice(0, MOST_EVENTS);
  replaceIfChanged(section.querySelector("ol"), newest.map(([event, track]) => {
    const item = make("li");
    item.append(make("time", { textContent: moment(event.t), className: "muted" }), own(track, wordsFor(event)));
    return item;
  }));
}
