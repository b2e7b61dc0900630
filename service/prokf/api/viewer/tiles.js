// The base map, where the operator has named a tile server.

const [SIDE, DEEPEST, MOST_KEPT] = [256, 19, 400];
const SETTLE_MS = 120;

export class Tiles {
  template = "";
  images = new Map();
  missing = [];
  timer = null;

  constructor(redraw) {
    this.redraw = redraw;
  }

  draw(pen, plane, { corner, side }) {
    const pixels = side * plane.scale;
    const z = Math.min(Math.max(Math.round(Math.log2(pixels / SIDE)), 0), DEEPEST);
    const [count, [left, top]] = [2 ** z, plane.toScreen(corner)];
    const size = pixels / count;
    this.missing = [];
    if (size < 32) return;
    const lastRow = Math.min(Math.floor((plane.height - top) / size), count - 1);
    for (let y = Math.max(Math.floor(-top / size), 0); y <= lastRow; y++) {
      for (let x = Math.floor(-left / size); left + x * size < plane.width; x++) {
        // Whole pixels leave no seam between tiles.
        const [x0, y0, x1, y1] = [0, 1].flatMap((k) => [left + (x + k) * size, top + (y + k) * size]).map(Math.round);
        this.drawTile(pen, z, ((x % count) + count) % count, y, [x0, y0, x1 - x0, y1 - y0]);
      }
    }
    // Levels that a zoom only passes through are not asked for.
    if (this.missing.length) this.timer ??= setTimeout(() => this.load(), SETTLE_MS);
  }

  /** While a tile loads, or where the server has none so deep, part of a coarser one stands in. */
  drawTile(pen, z, x, y, box) {
    let isWanted = true;
    for (let up = 0; up <= z; up++) {
      const values = { z: z - up, x: x >> up, y: y >> up };
      const url = this.template.replace(/\{([xyz])\}/g, (_, name) => values[name]);
      const image = this.images.get(url);
      if (image?.complete && image.naturalWidth) {
        const part = image.naturalWidth / 2 ** up;
        pen.drawImage(image, (x % 2 ** up) * part, (y % 2 ** up) * part, part, part, ...box);
        this.images.delete(url);
        this.images.set(url, image);
        return;
      }
      if (isWanted && !image) this.missing.push(url);
      isWanted &&= Boolean(image?.complete);
    }
  }

  load() {
    this.timer = null;
    for (const src of new Set(this.missing)) {
      this.images.set(src, Object.assign(new Image(), { onload: this.redraw, onerror: this.redraw, src }));
      if (this.images.size > MOST_KEPT) this.images.delete(this.images.keys().next().value);
    }
  }
}
