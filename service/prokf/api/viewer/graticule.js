// Meridians and parallels, each with its label.

import { colour, label, line, roundStep } from "./drawing.js";
import { wrap } from "./earth.js";

const SPACING = 190;
const between = (from, to, parts) => Array.from({ length: parts + 1 }, (_, k) => from + ((to - from) * k) / parts);

function multiples(low, high, count) {
  const wanted = (high - low) / count;
  if (!(wanted > 1e-9)) return [];
  const step = wanted >= 15 ? [90, 45, 30, 15].find((size) => size <= wanted) : roundStep(wanted);
  const decimals = Math.max(0, -Math.floor(Math.log10(step)));
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, k) => [(first + k) * step, decimals]);
}

function angle(degrees, decimals, [positive, negative]) {
  const digits = Math.abs(degrees).toFixed(decimals);
  return `${digits}°${Number(digits) % 180 ? (degrees > 0 ? positive : negative) : ""}`;
}

/** South, north, west and east of what is in view. */
function extent(plane, projection) {
  const edge = between(0, 1, 8).flatMap((share) => [[share, 0], [share, 1], [0, share], [1, share]]);
  const places = edge.map(([x, y]) => projection.toPlace(plane.fromScreen([x * plane.width, y * plane.height])));
  const [lats, lons] = [0, 1].map((axis) => places.map((place) => place[axis]));
  const bounds = [Math.min(...lats), Math.max(...lats), Math.min(...lons), Math.max(...lons)];
  const middle = projection.toPlace([0, 0])[1];
  for (const pole of projection.world ? [] : [-90, 90]) {
    if (!plane.shows(plane.toScreen(projection.toPlane([pole, 0])))) continue;
    return [Math.min(bounds[0], pole), Math.max(bounds[1], pole), middle - 180, middle + 179.999];
  }
  return [bounds[0], bounds[1], Math.max(bounds[2], middle - 179.999), Math.min(bounds[3], middle + 179.999)];
}

/** Gives the labels that it drew. */
export function drawGraticule(pen, plane, projection) {
  const [south, north, west, east] = extent(plane, projection);
  const onScreen = (place) => plane.toScreen(projection.toPlane(place));
  const parts = projection.world ? 1 : 90;
  const labels = [];
  function draw(places, text, anchor) {
    const points = places.map(onScreen);
    pen.globalAlpha = 0.35;
    line(pen, points, colour("muted"), 0.6);
    pen.globalAlpha = 1;
    const spot = projection.world ? anchor(points[0]) : points.filter(plane.shows).at(-12);
    if (!spot || !plane.shows(spot)) return;
    label(pen, text, spot, colour("muted"));
    labels.push(text);
  }
  // Labels keep clear of the buttons, the scale bar and each other.
  for (const [lat, decimals] of multiples(south, north, Math.max(plane.height / SPACING, 2))) {
    const anchor = ([, y]) => y > 34 && y < plane.height - 34 && [5, y - 4];
    draw(between(west, east, parts).map((lon) => [lat, lon]), angle(lat, decimals, "NS"), anchor);
  }
  for (const [lon, decimals] of multiples(west, east, Math.max(plane.width / SPACING, 1.8))) {
    const anchor = ([x]) => x < plane.width - 70 && [x + 4, 14];
    draw(between(north, south, parts).map((lat) => [lat, lon]), angle(wrap(lon), decimals, "EW"), anchor);
  }
  return labels;
}
