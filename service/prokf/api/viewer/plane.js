// A canvas in the units of the tracks, with pan, zoom, a scale bar, and a grid or a map.

import { calmRange, colour, label, line, prepare, roundStep, short } from "./drawing.js";
import { drawGraticule } from "./graticule.js";
import { Tiles } from "./tiles.js";

const ARROWS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };

export class Plane {
  centre = [0, 0];
  scale = 1;
  follows = true;
  onPick = () => {};

  constructor(section, redraw) {
    this.canvas = section.querySelector("canvas");
    this.redraw = redraw;
    this.tiles = new Tiles(redraw);
    this.attribution = section.querySelector("#attribution");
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

  fromScreen = ([x, y]) => [
    this.centre[0] + (x - this.width / 2) / this.scale,
    this.centre[1] - (y - this.height / 2) / this.scale,
  ];

  shows = ([x, y]) => x >= 0 && x <= this.width && y >= 0 && y <= this.height;

  useMap({ tiles, attribution }) {
    this.tiles.template = tiles;
    // Providers give their credit as HTML, of which only the text is shown.
    this.attribution.textContent = new DOMParser().parseFromString(attribution, "text/html").body.textContent;
    this.redraw();
  }

  /**
   * Clears the canvas, keeps `points` in view unless the user has moved it, and gives the pen.
   * There is a `projection` if the points are places. Outliers are left out, unless among `musts`.
   */
  begin(points, projection, leastSpan = 0, musts = []) {
    const { pen, width, height } = prepare(this.canvas);
    Object.assign(this, { width, height });
    if (this.follows) {
      const ranges = [0, 1].map((axis) => {
        const values = [...calmRange(points.map((point) => point[axis])), ...musts.map((point) => point[axis])];
        return [Math.min(...values), Math.max(...values)];
      });
      const [across, up] = ranges.map(([low, high]) => Math.max(high - low, leastSpan) || 1);
      this.centre = ranges.map(([low, high]) => (low + high) / 2);
      this.scale = 0.8 * Math.min(width / across, height / up);
    }
    const hasMap = Boolean(projection?.world && this.tiles.template);
    this.attribution.hidden = !hasMap || !this.attribution.textContent;
    if (hasMap) {
      // Toned down, so that the tracks stand out on any map and in either colour scheme.
      pen.globalAlpha = Number(colour("map-strength"));
      this.tiles.draw(pen, this, projection.world);
      pen.globalAlpha = 1;
    }
    const pixelsPerUnit = this.scale * (projection?.stretch(projection.toPlace(this.centre)) ?? 1);
    const step = roundStep(130 / pixelsPerUnit);
    this.canvas.dataset.graticule = projection ? drawGraticule(pen, this, projection).join(" ") : "";
    if (!projection) this.drawGrid(pen, step * pixelsPerUnit);
    const text = !projection ? short(step) : step >= 1000 ? `${short(step / 1000)} km` : `${short(step)} m`;
    this.drawScaleBar(pen, step * pixelsPerUnit, text);
    return pen;
  }

  drawGrid(pen, gap) {
    const { width, height } = this;
    const [x0, y0] = this.toScreen([0, 0]);
    for (let x = x0 % gap; x < width; x += gap) line(pen, [[x, 0], [x, height]], colour("line"), 0.6);
    for (let y = y0 % gap; y < height; y += gap) line(pen, [[0, y], [width, y]], colour("line"), 0.6);
  }

  drawScaleBar(pen, length, text) {
    const y = this.height - 14;
    line(pen, [[14, y - 5], [14, y], [14 + length, y], [14 + length, y - 5]], colour("text"), 1.5);
    label(pen, text, [20, y - 6], colour("text"));
    this.canvas.dataset.scaleBar = text;
  }
}
