// One open session: its spec, its recent estimates and its forecast.

import { get } from "./server.js";

const MOST_POINTS = 2000;
const LEVELS = [0.5, 0.95];

export class Track {
  description = null;
  estimates = [];
  forecast = [];
  problem = "";
  /** Whether the past has changed, or changes were missed. */
  isStale = true;
  isBusy = false;
  refreshedAt = null;

  constructor(id) {
    this.id = id;
    this.path = `sessions/${encodeURIComponent(id)}`;
  }

  get spec() {
    return this.description.spec;
  }

  get isPlace() {
    return this.spec.frame === "wgs84";
  }

  get isPlanar() {
    return this.spec.motion.type !== "series" && [2, 3].includes(this.spec.motion.axes);
  }

  get isTruth() {
    return this.id.endsWith("truth");
  }

  /** Its estimates in runs that a line may join: not across a restart, or an angle's wrap. */
  get runs() {
    const runs = [];
    this.estimates.forEach((estimate, k) => {
      const wraps = k && Math.abs(estimate.mean[0] - this.estimates[k - 1].mean[0]) > (this.spec.motion.period ?? NaN) / 2;
      if (!k || estimate.restarted || wraps) runs.push([]);
      runs.at(-1).push(estimate);
    });
    return runs;
  }

  get restarts() {
    return this.estimates.filter((estimate) => estimate.restarted);
  }

  get alarms() {
    return this.estimates.filter((estimate) => estimate.alarm);
  }

  take(estimate) {
    const rewrites = estimate.status === "late" || estimate.notice || estimate.t < this.estimates.at(-1)?.t;
    if (rewrites || !this.description || estimate.seq > this.seq + 1) this.isStale = true;
    if (this.isBusy) this.heard.push(estimate);
    if (!this.isStale && estimate.seq > this.seq) this.append([estimate]);
  }

  append(estimates) {
    const keep = Math.min(Math.max(this.spec.history, 100), MOST_POINTS);
    this.estimates = [...this.estimates, ...estimates.filter((e) => e.started !== false)].slice(-keep);
    this.seq = Math.max(this.seq, ...estimates.map((estimate) => estimate.seq));
  }

  /** Fetches what the feed does not carry. Says whether anything changed. */
  async refresh() {
    if (this.isBusy || (!this.isStale && this.refreshedAt === this.seq)) return false;
    const wasStale = this.isStale;
    [this.isBusy, this.heard] = [true, []];
    try {
      const description = await get(this.path);
      if (!description) throw Object.assign(new Error("does not exist"), { isGone: true });
      if (wasStale) await this.reload(description);
      [this.description, this.problem, this.refreshedAt] = [description, "", this.seq];
      this.forecast = this.isTruth ? [] : await this.lookAhead();
    } catch (error) {
      this.problem = error.message;
      if (error.isGone) Object.assign(this, { description: null, isStale: false, refreshedAt: this.seq });
    } finally {
      this.isBusy = false;
    }
    return true;
  }

  async reload(description) {
    const after = Math.max(description.estimate.seq - MOST_POINTS, 0);
    const { estimates } = await get(`${this.path}/history`, { after, limit: 10000 });
    Object.assign(this, { description, estimates: [], seq: description.estimate.seq, isStale: false });
    this.append(estimates.length ? estimates : [description.estimate]);
    for (const estimate of this.heard.splice(0)) if (estimate.seq > this.seq) this.take(estimate);
  }

  async lookAhead() {
    const times = this.estimates.slice(-12).map((estimate) => estimate.t);
    const gaps = times.slice(1).map((t, k) => t - times[k]).filter((gap) => gap > 0).sort((a, b) => a - b);
    if (!gaps.length || times.includes(null)) return [];
    // Stepped motion looks ahead in whole steps, and its clock stands still.
    const { type, derivative, next } = this.spec.motion;
    const usesTime = derivative || /\bdt\b/.test(Object.values(next ?? {}).join(" "));
    if (["linear", "lorenz96", "python"].includes(type) || (type === "expression" && !usesTime)) return [];
    // A series has cycles to show, so it looks ahead by a quarter of what is drawn.
    const [count, reach] = type === "series" ? [48, Math.max(this.estimates.length / 4, 8)] : [4, 8];
    const dt = Array.from({ length: count + 1 }, (_, k) => ((k * reach) / count) * gaps[gaps.length >> 1]);
    // Intervals are about a reading, so only a position sensor's can be drawn among the states.
    const readsPosition = Object.values(this.spec.sensors).some((sensor) => sensor.type === "position");
    return (await get(`${this.path}/forecast`, readsPosition ? { dt, levels: LEVELS } : { dt })) ?? [];
  }
}
