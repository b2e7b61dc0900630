// A canvas in the units of the tracks, with pan, zoom, a grid and a scale bar.

import { calmRange, colour, line, prepare, roundStep, short } from "./drawing.js";

const EARTH_RADIUS = 6371000;
const ARROWS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };

/** Turns [lat, lon] into metres east and north of `centre`, anywhere on Earth. */
export function projection(centre) {
  const { sin, cos, atan2, hypot, PI } = Math;
  const lat0 = (centre[0] * PI) / 180;
  return (place) => {
    const [lat, lon] = [(place[0] * PI) / 180, ((place[1] - centre[1]) * PI) / 180];
    const east = cos(lat) * sin(lon);
    const north = cos(lat0) * sin(lat) - sin(lat0) * cos(lat) * cos(lon);
    const up = sin(lat0) * sin(lat) + cos(lat0) * cos(lat) * cos(lon);
    const stretch = (EARTH_RADIUS * atan2(hypot(east, north), up)) / (hypot(east, north) || 1);
    return [east * stretch, north * stretch];
  };
}

export class Plane {
  centre = [0, 0];
  scale = 1;
  follows = true;
  onPick = () => {};

  constructor(section, redraw) {
    this.canvas = section.querySelector("canvas");
    this.redraw = redraw;
    for (const button of section.querySelectorAll("button")) {
      button.onclick = () => this.press(button.dataset.key);
    }
    this.canvas.onkeydown = (event) => {
      if (!event.ctrlKey && !event.metaKey && this.press(event.key)) event.preventDefault();
    };
    this.canvas.onwheel = (event) => {
      event.preventDefault();
      this.zoom(Math.exp(-event.deltaY / 400), [event.offsetX, event.offsetY]);
    };
    this.listenToPointers();
  }

  listenToPointers() {
    const down = new Map();
    let travelled = 0;
    this.canvas.onpointerdown = (event) => {
      this.canvas.setPointerCapture(event.pointerId);
      down.set(event.pointerId, [event.offsetX, event.offsetY]);
      travelled = 0;
    };
    this.canvas.onpointermove = ({ pointerId, offsetX: x, offsetY: y }) => {
      if (!down.has(pointerId)) return;
      const [lastX, lastY] = down.get(pointerId);
      const other = [...down].find(([id]) => id !== pointerId)?.[1];
      down.set(pointerId, [x, y]);
      travelled += Math.hypot(x - lastX, y - lastY);
      const apart = (x, y) => Math.hypot(x - other[0], y - other[1]) || 1;
      if (other) this.zoom(apart(x, y) / apart(lastX, lastY), other);
      else if (travelled > 3) this.pan(x - lastX, y - lastY);
    };
    this.canvas.onpointerup = this.canvas.onpointercancel = (event) => {
      if (down.delete(event.pointerId) && travelled <= 3) this.onPick([event.offsetX, event.offsetY]);
    };
  }

  press(key) {
    const middle = [this.width / 2, this.height / 2];
    if (key in ARROWS) this.pan(...ARROWS[key].map((sign) => 40 * sign));
    else if (["+", "=", "-"].includes(key)) this.zoom(key === "-" ? 1 / 1.5 : 1.5, middle);
    else if (key === "0") this.follows = true;
    else return false;
    this.redraw();
    return true;
  }

  pan(right, down) {
    this.centre = [this.centre[0] - right / this.scale, this.centre[1] + down / this.scale];
    this.follows = false;
    this.redraw();
  }

  zoom(factor, [x, y]) {
    this.pan(this.width / 2 - x, this.height / 2 - y);
    this.scale = Math.min(Math.max(this.scale * factor, 1e-30), 1e12);
    this.pan(x - this.width / 2, y - this.height / 2);
  }

  toScreen = ([x, y]) => [
    this.width / 2 + (x - this.centre[0]) * this.scale,
    this.height / 2 - (y - this.centre[1]) * this.scale,
  ];

  /** Clears the canvas, keeps `points` in view unless the user has moved it, and gives the pen. */
  begin(points, unit, leastSpan = 0) {
    const { pen, width, height } = prepare(this.canvas);
    Object.assign(this, { width, height });
    if (this.follows) {
      const ranges = [0, 1].map((axis) => calmRange(points.map((point) => point[axis])));
      const [across, up] = ranges.map(([low, high]) => Math.max(high - low, leastSpan) || 1);
      this.centre = ranges.map(([low, high]) => (low + high) / 2);
      this.scale = 0.8 * Math.min(width / across, height / up);
    }
    const step = roundStep(130 / this.scale);
    const gap = step * this.scale;
    const [x0, y0] = this.toScreen([0, 0]);
    for (let x = x0 % gap; x < width; x += gap) line(pen, [[x, 0], [x, height]], colour("line"), 0.6);
    for (let y = y0 % gap; y < height; y += gap) line(pen, [[0, y], [width, y]], colour("line"), 0.6);
    const bar = [[14, height - 19], [14, height - 14], [14 + gap, height - 14], [14 + gap, height - 19]];
    line(pen, bar, colour("text"), 1.5);
    const label = unit && step >= 1000 ? `${short(step / 1000)} km` : `${short(step)} ${unit}`;
    Object.assign(pen, { fillStyle: colour("text") }).fillText(label, 20, height - 20);
    this.canvas.dataset.scaleBar = label;
    return pen;
  }
}
