// Every session's latest estimate, and the view of all of them at once.

import { colour, diamonds, dots, label, trace } from "./drawing.js";
import { projectionAround } from "./earth.js";
import { get, serverTime } from "./server.js";
import { isDate, isSilent } from "./times.js";

export const MOST_SESSIONS = 5000;
const TRAIL = 6;

export class Fleet {
  sessions = new Map();
  projection = null;

  async load(prefix) {
    const [before, found] = [new Map(this.sessions), new Set()];
    for (let after = ""; after !== null && found.size < MOST_SESSIONS; ) {
      const page = await get("sessions", { prefix, after, limit: 1000, cov: false });
      for (const { session, estimate, received } of page.sessions) {
        found.add(session);
        // What the feed brought meanwhile is newer.
        if (this.sessions.get(session) !== before.get(session)) continue;
        // For a session stored without the server's time, its own is the best guess.
        this.keep(estimate ?? { session }, received ?? (isDate(estimate?.t) ? estimate.t : null));
      }
      after = page.next;
    }
    for (const [id, known] of before) {
      if (id.startsWith(prefix) && !found.has(id) && this.sessions.get(id) === known) this.sessions.delete(id);
    }
  }

  take(estimate) {
    if (this.sessions.has(estimate.session) || this.sessions.size < MOST_SESSIONS) this.keep(estimate, serverTime());
  }

  keep({ session, geo, y, mean, started, surprising, restarted }, received) {
    const known = this.sessions.get(session)?.trail ?? [];
    const trail = restarted || started === false ? [] : known.slice(1 - TRAIL);
    if (started !== false && geo) {
      trail.push((this.projection ??= projectionAround([geo.lat, geo.lon])).toPlane([geo.lat, geo.lon]));
    } else if (started !== false && mean?.length > 1 && (y?.length > 1 || known.length)) {
      trail.push(mean.slice(0, 2));
    }
    this.sessions.set(session, { id: session, trail, isPlace: Boolean(geo), surprising, restarted, received });
  }

  /** Places and plain coordinates cannot share a plane, so the commoner kind is drawn. */
  draw(plane, search, pick) {
    const placed = [...this.sessions.values()].filter((s) => s.trail.length && s.id.toLowerCase().includes(search));
    const isPlace = 2 * placed.filter((session) => session.isPlace).length >= placed.length;
    const shown = placed.filter((session) => session.isPlace === isPlace);
    const pen = plane.begin(shown.map(({ trail }) => trail.at(-1)), isPlace ? this.projection : null, isPlace ? 200 : 0);
    const headOf = ({ trail }) => plane.toScreen(trail.at(-1));
    const heads = shown.map(headOf);
    const silent = shown.filter(({ received }) => isSilent(received));
    const live = shown.filter(({ received }) => !isSilent(received));

    for (const [group, alpha] of [[silent, 0.3], [live, 1]]) {
      pen.globalAlpha = alpha;
      pen.beginPath();
      for (const { trail } of group) trace(pen, trail.map(plane.toScreen));
      // A hairline is many times cheaper to draw than a wider stroke.
      Object.assign(pen, { strokeStyle: colour("track-0"), lineWidth: 1 / devicePixelRatio }).stroke();
      dots(pen, group.map(headOf), colour("track-0"), 2.5);
      dots(pen, group.filter((session) => session.surprising).map(headOf), colour("bad"), 3.5);
      diamonds(pen, group.filter((session) => session.restarted).map(headOf), colour("track-0"));
      for (const session of heads.filter(plane.shows).length <= 30 ? group : []) {
        const [[x, y], length] = [headOf(session), pen.measureText(session.id).width];
        const left = x + 9 + length > plane.width && x < plane.width ? x - 9 - length : x + 9;
        label(pen, session.id, [left, y + 4], colour("text"));
      }
    }
    plane.onPick = ([x, y]) => {
      const distances = heads.map((head) => Math.hypot(head[0] - x, head[1] - y));
      const nearest = Math.min(...distances);
      if (nearest < 14) pick(shown[distances.indexOf(nearest)].id);
    };
    return shown.length
      ? `${shown.length} of ${this.sessions.size} sessions${silent.length ? `, ${silent.length} silent (faded)` : ""}`
        + ` · red: a surprising reading · ◇\u00a0restart · click one to open it`
      : "No session here has a position. Choose one from the list.";
  }
}
