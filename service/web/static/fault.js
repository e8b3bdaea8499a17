// The last fault, frozen.
import { chart, extent } from "./chart.js";
import { byId, element, fact, fill, fixed, quantity, utc } from "./dom.js";
import { Figure, circle, colour, label, stroke } from "./figure.js";

const [current, settling, plane] =
  ["fault-current", "fault-settling", "fault-plane"].map((id) => new Figure(byId(id)));
const trace = (name, x, y) =>
  ({ name, x, y, ...(name === "dft" ? { pen: "dft" } : { pen: "robust", width: 2.25 }) });

export function showFault(fault) {
  byId("no-fault").hidden = Boolean(fault);
  byId("fault-loading").hidden = true;
  byId("fault-body").hidden = !fault;
  if (!fault) return byId("fault-title").replaceChildren();
  byId("fault-title").replaceChildren(
    "on ", element("bdi", {}, fault.stream), " ", element("small", {}, `${utc(fault.time)} UTC`),
    fault.simulated ? element("span", { className: "badge warn" }, "▲ Marked as simulated") : "");
  const trip = fault.events.find((event) => event.type === "trip");
  const tripMs = trip && 1000 * (trip.time - fault.time);
  showFacts(fault, trip, tripMs);

  const cycleMs = 1000 / fault.nominal_hz;
  const x = [-cycleMs, Math.min(fault.time_ms.at(-1), Math.max(fault.until_ms, 4 * cycleMs) + 2.5 * cycleMs)];
  const markTrip = (y) => (context, at) => {
    if (!trip) return;
    stroke(context, "guide", y.map((value) => at(tripMs, value)), 1);
    label(context, "trip", at(tripMs, 0)[0] + 4, at(0, y[0])[1] - 8);
  };
  showCurrent(fault, x, markTrip);
  showSettling(fault, x, markTrip);
  byId("no-line").hidden = Boolean(fault.impedance);
  plane.node.hidden = !fault.impedance;
  if (fault.impedance) showPlane(fault, cycleMs);
}

function showFacts(fault, trip, tripMs) {
  const peak = quantity(fault.peak_a, "A");
  const facts = [fault.steady_a
    ? fact("Fault current", quantity(fault.steady_a, "A"), `RMS in ${fault.channel}, peak ${peak}`)
    : fact("Peak current", peak, `in ${fault.channel}; too short or unsteady to give an RMS or settling times`)];
  for (const [name, { settled_ms, worst_ratio }] of Object.entries(fault.estimators)) {
    if (worst_ratio == null) continue;
    facts.push(fact(`${name} within ${100 * fault.band} %`,
      settled_ms == null ? "not settled" : fixed(settled_ms, 0, " ms"),
      `up to ${fixed(100 * worst_ratio, 1, " %")} off after a cycle`));
  }
  if (fault.impedance) {
    const place = fault.events.findLast((event) => event.settled);
    const outcome = fault.events.length ? "pickup, no trip" : "no pickup";
    facts.push(fact("Zone 1 (advisory)", trip ? `trip at ${fixed(tripMs, 0, " ms")}` : outcome,
      `loop ${fault.impedance.loop}`));
    if (place) {
      const share = fixed(100 * place.distance, 1, " %");
      facts.push(fact("Distance", place.distance_km == null ? share : fixed(place.distance_km, 1, " km"),
        `${share} of the line's reactance`));
    }
  }
  fill(byId("fault-facts"), ...facts);
}

function showCurrent(fault, x, markTrip) {
  const times = fault.current_a.map((_, n) => fault.start_ms + n * fault.step_ms);
  // Across an edge of the fault, a cycle's mean is not the offset.
  const half = 500 / fault.nominal_hz;
  const inside = (n) => fault.time_ms[n] >= half && fault.time_ms[n] <= fault.until_ms - half;
  const lines = [
    { name: fault.channel, pen: "ink", x: times, y: fault.current_a },
    { name: "DC offset (cycle mean)", pen: "n", width: 2, x: fault.time_ms,
      y: fault.mean_a.map((mean, n) => inside(n) ? mean : null) },
  ];
  const y = extent(lines, 1);
  chart(current, { title: "Current", unit: "A", xUnit: "ms", lines, x, y, under: markTrip(y) });
}

function showSettling(fault, x, markTrip) {
  const lines = Object.entries(fault.estimators).map(([name, e]) => trace(name, fault.time_ms, e.magnitude_a));
  const y = extent(lines, 1, [0, 1.15 * fault.steady_a]);
  const under = (context, at) => {
    if (fault.steady_a) {
      const [left, top] = at(0, fault.steady_a * (1 + fault.band));
      const [right, bottom] = at(fault.until_ms, fault.steady_a * (1 - fault.band));
      context.fillRect(left, top, right - left, bottom - top);
      label(context, `±${100 * fault.band} %`, right, top - 8, "right");
    }
    markTrip(y)(context, at);
  };
  chart(settling, { title: "Estimated RMS", unit: "A", xUnit: "ms", lines, x, y, under });
}

function showPlane({ impedance: { zone, line, loop, paths }, until_ms }, cycleMs) {
  // The path stops before the breaker opens, after which it means nothing.
  const lines = Object.entries(paths).map(([name, path]) => {
    const during = (_, n) => path.time_ms[n] <= Math.max(until_ms, 1.5 * cycleMs);
    return trace(name, path.r_ohm.filter(during), path.x_ohm.filter(during));
  });
  const last = lines.at(-1), end = last.y.findLastIndex((value) => value != null);
  const spot = end < 0 ? [0, 0] : [last.x[end], last.y[end]];
  const radius = zone.radius_ohm;
  const range = (centre, ...more) =>
    [Math.min(centre - radius, ...more) - radius / 6, Math.max(centre + radius, ...more) + radius / 6];
  chart(plane, {
    title: `Loop ${loop}: X against R`, unit: "Ω", lines, square: true,
    x: range(zone.r_ohm, line.r_ohm, spot[0]),
    y: range(zone.x_ohm, line.x_ohm, spot[1]),
    under(context, at) {
      stroke(context, "quiet", circle(zone.r_ohm, zone.x_ohm, radius).map((point) => at(...point)));
      context.fill();
      stroke(context, "quiet", [at(0, 0), at(line.r_ohm, line.x_ohm)], 2);
      const [u, v] = at(line.r_ohm, line.x_ohm);
      label(context, "line end", u - 6, v, "right");
      label(context, "zone 1", ...at(zone.r_ohm - radius / 2, zone.x_ohm - radius / 2), "center");
    },
    over(context, at) {
      if (end < 0) return;
      const [u, v] = at(...spot);
      stroke(context, "card", circle(u, v, 4.5));
      context.fillStyle = colour("ink");
      context.fill();
    },
  });
}
