// Every session's latest estimate, and the view of all of them at once.

import { colour, dots, trace } from "./drawing.js";
import { projection } from "./plane.js";
import { get } from "./server.js";

export const MOST_SESSIONS = 5000;
const TRAIL = 6;

export class Fleet {
  sessions = new Map();
  project = null;

  async load(prefix) {
    const [before, found] = [new Map(this.sessions), new Set()];
    for (let after = ""; after !== null && found.size < MOST_SESSIONS; ) {
      const page = await get("sessions", { prefix, after, limit: 1000, cov: false });
      for (const { session, estimate } of page.sessions) {
        found.add(session);
        // What the feed brought meanwhile is newer.
        if (this.sessions.get(session) === before.get(session)) this.take(estimate ?? { session }, true);
      }
      after = page.next;
    }
    for (const [id, known] of before) {
      if (id.startsWith(prefix) && !found.has(id) && this.sessions.get(id) === known) this.sessions.delete(id);
    }
  }

  take(estimate, evenIfFull = false) {
    const { session, geo, y, mean, surprising } = estimate;
    const known = this.sessions.get(session);
    if (!known && !evenIfFull && this.sessions.size >= MOST_SESSIONS) return;
    const trail = known?.trail.slice(1 - TRAIL) ?? [];
    if (geo) trail.push((this.project ??= projection([geo.lat, geo.lon]))([geo.lat, geo.lon]));
    else if (estimate.started !== false && mean?.length > 1 && (y?.length > 1 || trail.length)) {
      trail.push(mean.slice(0, 2));
    }
    this.sessions.set(session, { id: session, trail, isPlace: Boolean(geo), surprising });
  }

  /** Places and plain coordinates cannot share a plane, so the commoner kind is drawn. */
  draw(plane, search, pick) {
    const placed = [...this.sessions.values()].filter((s) => s.trail.length && s.id.toLowerCase().includes(search));
    const isPlace = 2 * placed.filter((session) => session.isPlace).length >= placed.length;
    const shown = placed.filter((session) => session.isPlace === isPlace);
    const pen = plane.begin(shown.map(({ trail }) => trail.at(-1)), isPlace ? "m" : "", isPlace ? 200 : 0);
    const heads = shown.map(({ trail }) => plane.toScreen(trail.at(-1)));

    pen.beginPath();
    for (const { trail } of shown) trace(pen, trail.map(plane.toScreen));
    // A hairline is many times cheaper to draw than a wider stroke.
    Object.assign(pen, { strokeStyle: colour("track-0"), lineWidth: 1 / devicePixelRatio }).stroke();
    dots(pen, heads, colour("track-0"), 2.5);
    dots(pen, heads.filter((_, k) => shown[k].surprising), colour("bad"), 3.5);
    if (shown.length <= 30) {
      pen.fillStyle = colour("text");
      heads.forEach(([x, y], k) => pen.fillText(shown[k].id, x + 7, y + 4));
    }
    plane.onPick = ([x, y]) => {
      const distances = heads.map((head) => Math.hypot(head[0] - x, head[1] - y));
      const nearest = Math.min(...distances);
      if (nearest < 14) pick(shown[distances.indexOf(nearest)].id);
    };
    return shown.length
      ? `${shown.length} of ${this.sessions.size} sessions · red: a surprising reading · click one to open it`
      : "No session here has a position. Choose one from the list.";
  }
}
