// What the plane and the charts share.

const style = getComputedStyle(document.documentElement);
export const colour = (name) => style.getPropertyValue(`--${name}`);
export const short = (number, digits = 3) =>
  Math.abs(number) >= 1e7 ? number.toExponential(1) : String(Number(number.toPrecision(digits)));

/** A cleared context that draws in CSS pixels. */
export function prepare(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  const size = [width, height].map((length) => Math.round(length * devicePixelRatio));
  if (canvas.width !== size[0] || canvas.height !== size[1]) [canvas.width, canvas.height] = size;
  const pen = canvas.getContext("2d");
  pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  pen.clearRect(0, 0, width, height);
  Object.assign(pen, { font: "11px system-ui, sans-serif", lineJoin: "round", textAlign: "left" });
  return { pen, width, height };
}

export function trace(pen, points) {
  points.forEach(([x, y], index) => (index ? pen.lineTo(x, y) : pen.moveTo(x, y)));
}

export function line(pen, points, strokeStyle, lineWidth = 2, dash = []) {
  pen.beginPath();
  trace(pen, points);
  Object.assign(pen, { strokeStyle, lineWidth }).setLineDash(dash);
  pen.stroke();
  pen.setLineDash([]);
}

export function shade(pen, points, fillStyle) {
  pen.beginPath();
  trace(pen, points);
  Object.assign(pen, { fillStyle, globalAlpha: 0.18 }).fill();
  pen.globalAlpha = 1;
}

export function dots(pen, points, fillStyle, radius = 1.7) {
  pen.fillStyle = fillStyle;
  for (const [x, y] of points) {
    pen.beginPath();
    pen.arc(x, y, radius, 0, 2 * Math.PI);
    pen.fill();
  }
}

const pinned = ([x, y], [left, top, right, bottom]) =>
  [Math.min(Math.max(x, left + 5), right - 5), Math.min(Math.max(y, top + 5), bottom - 5)];

/** A cross that would fall outside the box is pinned to its edge. */
export function crosses(pen, points, box) {
  for (const [x, y] of points.map((point) => pinned(point, box))) {
    for (const lean of [4, -4]) line(pen, [[x - 4, y - lean], [x + 4, y + lean]], colour("bad"), 1.5);
  }
}

/** Alarms, each as [point, name], pinned likewise. */
export function flags(pen, alarms, box) {
  for (const [point, name] of alarms) {
    const [x, y] = pinned(point, box);
    const [isRight, isHigh] = [x > box[2] - 60, y < box[1] + 20];
    dots(pen, [[x, y]], colour("bad"), 4.5);
    pen.textAlign = isRight ? "right" : "left";
    label(pen, name, [x + (isRight ? -8 : 8), y + (isHigh ? 8 : -6)], colour("bad"));
  }
  pen.textAlign = "left";
}

/** Where a track starts afresh. */
export function diamonds(pen, points, strokeStyle) {
  for (const [x, y] of points) {
    line(pen, [[x, y - 7], [x + 7, y], [x, y + 7], [x - 7, y], [x, y - 7]], strokeStyle, 2);
  }
}

/** Text with a rim, to be read on a map too. */
export function label(pen, text, [x, y], fillStyle) {
  Object.assign(pen, { strokeStyle: colour("card"), lineWidth: 3, fillStyle });
  pen.strokeText(text, x, y);
  pen.fillText(text, x, y);
}

/** The largest of 1, 2, 5, 10, 20… that is at most `length`. */
export function roundStep(length) {
  const power = 10 ** Math.floor(Math.log10(length));
  return power * [5, 2, 1, 0.5].find((factor) => factor * power <= length);
}

/** The range of the values, leaving out any that lie far from the bulk. */
export function calmRange(values) {
  const sorted = Float64Array.from(values).filter(Number.isFinite).sort();
  if (!sorted.length) return [0, 1];
  const [low, high] = [0.2, 0.8].map((share) => sorted[Math.round(share * (sorted.length - 1))]);
  const reach = 5 * (high - low);
  const kept = sorted.filter((value) => value >= low - reach && value <= high + reach);
  return [kept[0], kept.at(-1)];
}
