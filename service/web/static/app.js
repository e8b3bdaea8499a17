// Joins the feed to the page: which stream and fault are shown, and whether they are fresh.
import { byId, setText, utc } from "./dom.js";
import { showFault } from "./fault.js";
import { Link, get, setToken } from "./link.js";
import { showEvents, showStreams } from "./overview.js";
import { showStream } from "./stream.js";

const STALE_MS = 3000;

let streams = [], chosen = new URLSearchParams(location.hash.slice(1)).get("stream"), selected = null;
let shownFault = null, fetching = false;

const link = new Link(onMessage, (refused) => {
  byId("sign-in").hidden = false;
  byId("refused").hidden = !refused;
  byId("token").focus();
  showFreshness();
});

function onMessage(message) {
  if (message.type === "streams") {
    streams = message.streams;
    setText(byId("clock"), `${utc(message.time).slice(0, 19)} UTC`);
    showEvents(message.events);
    refresh();
  } else if (message.id === selected) {
    showStream(message);
  }
  showFreshness();
}

function refresh() {
  const find = (id) => streams.find((stream) => stream.id === id);
  const id = (find(chosen) ?? find(selected) ?? streams[0])?.id ?? null;
  if (id !== selected) link.watch((selected = id));
  if (id === null) showStream({ id });
  showStreams(streams, selected, (picked) => {
    chosen = picked;
    history.replaceState(null, "", `#${new URLSearchParams({ stream: picked })}`);
    refresh();
  });
  followFault();
}

async function followFault() {
  const scope = byId("fault-scope").value;
  if (fetching || (scope === "hold" && shownFault)) return;
  const [newest] = streams
    .filter((stream) => stream.fault && (scope !== "selected" || stream.id === selected))
    .sort((a, b) => b.fault.number - a.fault.number);
  const key = newest ? JSON.stringify([newest.id, newest.fault]) : null;
  if (!newest) return showFault((shownFault = null));
  if (key === shownFault) return;
  fetching = true;
  byId("no-fault").hidden = true;
  byId("fault-loading").hidden = Boolean(shownFault);
  // After a failure, the next overview tries again.
  const fault = await get(`api/v1/fault?${new URLSearchParams({ stream: newest.id })}`)
    .then((answer) => answer.ok && answer.json()).catch(() => null);
  fetching = false;
  if (!fault) return;
  shownFault = key;
  showFault(fault);
}

function showFreshness() {
  const locked = !byId("sign-in").hidden, heard = link.heardAt !== null;
  const ageMs = performance.now() - (link.heardAt ?? 0);
  const fresh = heard && link.open && ageMs < STALE_MS;
  const waiting = heard ? "✕ Stale" : "… Connecting";
  setText(byId("link"), fresh ? "● Live" : locked ? "✕ Locked" : waiting, `badge ${fresh ? "good" : "bad"}`);
  document.body.classList.toggle("stale", !fresh);
  document.title = fresh || !heard ? "svpmu" : "Stale: svpmu";
  byId("layout").hidden = locked;
  byId("stale").hidden = fresh || locked || (!heard && ageMs < STALE_MS);
  const since = heard ? `Stale: nothing from the service for ${Math.round(ageMs / 1000)} s` : "No feed yet";
  setText(byId("stale"), `${since}${link.reason && ` (${link.reason})`}. Reconnecting.`);
}

byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  setToken(byId("token").value.trim());
  byId("token").value = "";
  byId("sign-in").hidden = true;
  link.connect();
};
byId("filter").oninput = byId("fault-scope").onchange = refresh;
setInterval(showFreshness, 500);
link.connect();
