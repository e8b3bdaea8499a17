// The list of stored faults, a page at a time.
import { byId, element, fill, fixed, quantity, setText, utc } from "./dom.js";
import { getJson } from "./link.js";

const PAGE = 20, READ_AGAIN_S = 10;
const CAUSES = { current: "rise of current", voltage: "voltage dip", frequency: "frequency excursion",
  rocof: "ROCOF excursion", distance: "distance pickup" };
const answers = new Map();
let offset = 0, version = null;

export const recordPath = (id) => `api/v1/faults/${encodeURIComponent(id)}`;
export const causes = (summary) => (summary.causes ?? []).map((cause) => CAUSES[cause] ?? cause).join(", ");

export function place({ distance, distance_km, direction }) {
  if (direction === "reverse") return "reverse";
  if (distance == null) return null;
  return distance_km == null ? fixed(100 * distance, 1, " %") : fixed(distance_km, 1, " km");
}

/** Takes each overview. Others may change the folder too, so the list is also read again now and then. */
export function noteRecords({ records, time }) {
  const now = records ? `${records.kept} ${Math.floor(time / READ_AGAIN_S)}` : null;
  if (now !== version) answers.clear();
  version = now;
  byId("not-recording").hidden = Boolean(records);
  const lost = Object.entries(records?.lost ?? {}).map(([reason, count]) => `${count} (${reason.replace("_", " ")})`);
  byId("records-lost").hidden = !lost.length;
  setText(byId("records-lost"), `✕ Not kept: ${lost.join(", ")}`);
}

/** Null if the service did not answer. */
async function page(query) {
  if (version === null) return { faults: [], total: 0 };
  const path = `api/v1/faults?${new URLSearchParams(query)}`;
  const found = answers.get(path) ?? await getJson(path);
  if (found) answers.set(path, found);
  return found;
}

export async function newestRecord(stream) {
  const found = await page(stream == null ? { offset: 0, limit: PAGE } : { stream, limit: 1 });
  return found && (found.faults[0] ?? false);
}

export async function showRecords(shownId, onOpen, onTurn) {
  const found = await page({ offset, limit: PAGE });
  if (!found) return;
  const { faults, total } = found;
  if (offset && !faults.length) return showRecords(shownId, onOpen, onTurn, (offset = 0));
  const button = (fault) => {
    const notes = [fault.type?.toUpperCase() ?? causes(fault), fault.current_a && quantity(fault.current_a, "A"),
      fault.saturated && "CT saturated", fault.simulated && "simulated"];
    return element("button", { value: fault.id, ariaPressed: fault.id === shownId, onclick: () => onOpen(fault.id) },
      element("bdi", {}, fault.stream), element("span", {}, place(fault) ?? ""),
      element("small", {}, notes.filter(Boolean).join(" · ")), element("small", {}, utc(fault.time)));
  };
  const focused = byId("records").contains(document.activeElement) && document.activeElement.value;
  fill(byId("records"), ...faults.map(button));
  [...byId("records").children].find((child) => child.value === focused)?.focus({ preventScroll: true });
  byId("no-records").hidden = total > 0 || version === null;
  byId("record-pages").hidden = total <= PAGE;
  setText(byId("record-range"), `${offset + 1}–${offset + faults.length} of ${total}`);
  for (const [id, next] of [["newer", offset - PAGE], ["older", offset + PAGE]]) {
    byId(id).disabled = next < 0 || next >= total;
    byId(id).onclick = () => onTurn((offset = next));
  }
}
