// Ties the feed, the address and the views together.

import { drawDetail, forgetPlace } from "./detail.js";
import { Fleet, MOST_SESSIONS } from "./fleet.js";
import { drawList } from "./list.js";
import { Plane } from "./plane.js";
import { follow } from "./server.js";
import { Track } from "./track.js";

const element = (id) => document.getElementById(id);
const prefix = new URLSearchParams(location.search).get("prefix") ?? "";
const fleet = new Fleet();
const plane = new Plane(element("plane"), redraw);
let tracks = new Map();
let isLive = false;
let hasLoaded = false;
let isDrawDue = false;

function redraw() {
  if (!isDrawDue) requestAnimationFrame(draw);
  isDrawDue = true;
}

function draw() {
  isDrawDue = false;
  const search = element("search").value.trim().toLowerCase();
  drawList(fleet.sessions, search, [...tracks.keys()], toggle);
  element("fleet-link").setAttribute("aria-current", !tracks.size);
  element("empty").hidden = !hasLoaded || fleet.sessions.size + tracks.size > 0;
  element("summary").hidden = !tracks.size;
  let legend = "";
  if (tracks.size) {
    legend = drawDetail(plane, [...tracks.values()], fleet);
  } else {
    for (const id of ["values", "errors", "nis", "events"]) element(id).hidden = true;
    element("plane").hidden = !fleet.sessions.size;
    if (fleet.sessions.size) legend = fleet.draw(plane, search, (id) => open([id]));
  }
  if (element("legend").textContent !== legend) element("legend").textContent = legend;
}

function open(ids) {
  location.hash = ids.length ? new URLSearchParams({ sessions: ids }) : "fleet";
}

function toggle(id) {
  const ids = [...tracks.keys()];
  open(tracks.has(id) ? ids.filter((other) => other !== id) : [...ids, id]);
}

function readAddress() {
  const ids = new URLSearchParams(location.hash.slice(1)).get("sessions")?.split(",") ?? [];
  tracks = new Map(ids.map((id) => [id, tracks.get(id) ?? new Track(id)]));
  plane.follows = true;
  forgetPlace();
  refreshTracks();
  redraw();
}

function refreshTracks() {
  for (const track of isLive ? tracks.values() : []) track.refresh().then((changed) => changed && redraw());
}

async function reload() {
  for (const track of tracks.values()) track.isStale = true;
  refreshTracks();
  await fleet.load(prefix);
  const ids = [...fleet.sessions.keys()];
  // A lone session, or a handful with a truth to compare with, says more than a fleet view.
  const isComparison = ids.length <= 7 && ids.some((id) => id.endsWith("truth"));
  if (!hasLoaded && !location.hash && (ids.length === 1 || isComparison)) open(ids);
  hasLoaded = true;
  redraw();
}

function onMessage(message) {
  const id = message.deleted ?? message.gap?.session ?? message.session;
  if (message.deleted) fleet.sessions.delete(id);
  if (message.seq !== undefined) {
    fleet.take(message);
    tracks.get(id)?.take(message);
  } else if (tracks.has(id)) {
    tracks.get(id).isStale = true;
  } else if (!id) {
    reload().catch(() => {});
  }
  redraw();
}

function showConnection(text) {
  element("connection").textContent = text;
  element("connection").classList.toggle("live", isLive);
}

element("first-command").textContent = `curl ${new URL("v1/observations", location.href)} -d '{
  "spec": {"motion": {"type": "random_walk", "noise": 0.1},
           "sensors": {"probe": {"type": "position", "std": 0.5}}},
  "observations": [{"session": "${prefix}oven", "y": [181.2]}]}'`;
element("search").oninput = ({ target: { value } }) => {
  // Beyond the sessions that this page holds, the server can still search by prefix.
  if (fleet.sessions.size >= MOST_SESSIONS && /^[\w.:@-]{2,}$/.test(value)) fleet.load(value).then(redraw, redraw);
  redraw();
};
element("state").onchange = window.onresize = redraw;
matchMedia("(prefers-color-scheme: dark)").onchange = redraw;
window.onhashchange = readAddress;
readAddress();
setInterval(refreshTracks, 400);
// Ages grow when nothing else happens.
setInterval(redraw, 1000);
fetch("viewer/map.json").then((reply) => reply.json()).then((map) => plane.useMap(map));
follow(prefix, {
  onMessage,
  onOpen() {
    isLive = true;
    showConnection("Live");
    return reload();
  },
  onDown(why) {
    isLive = false;
    showConnection(why || "Connection lost. Reconnecting…");
  },
});
