// The phasor diagram.
import { quantity } from "./dom.js";
import { circle, colour, label, stroke } from "./figure.js";

const REACH = { voltage: 1, current: 0.62, unknown: 0.8 };
const LEAST_SHOWN = 0.02;

/** Each kind has a scale of its own. A voltage's head is filled, and a current's hollow. */
export function showPhasors(figure, channels, phasors) {
  const arrows = channels.map((c) => ({ ...c, ...phasors[c.name] })).filter((arrow) => arrow.valid);
  const largest = (kind) => Math.max(0, ...arrows.filter((a) => a.kind === kind).map((a) => a.magnitude));
  figure.show("Phasors", [], (context, width, height) => {
    const x = width / 2, y = height / 2, radius = Math.max(1, Math.min(x, y) - 22);
    const at = (length, angle) => [x + length * Math.cos(angle), y - length * Math.sin(angle)];
    for (let n = 0; n < 12; n++) stroke(context, n % 3 ? "grid" : "axis", [[x, y], at(radius, n * Math.PI / 6)], 1);
    for (const reach of [REACH.voltage, REACH.current]) stroke(context, "axis", circle(x, y, reach * radius), 1);
    if (largest("voltage")) label(context, `outer ${quantity(largest("voltage"), "V")}`, 0, height - 6);
    if (largest("current")) label(context, `inner ${quantity(largest("current"), "A")}`, width, height - 6, "right");
    if (!arrows.length) label(context, "no valid phasor", x, y - 12, "center", "ink");
    for (const { name, kind, pen, magnitude, angle_deg } of arrows) {
      const share = magnitude / largest(kind);
      if (!(share > LEAST_SHOWN)) continue;
      const length = share * REACH[kind] * radius, angle = angle_deg * Math.PI / 180;
      const tip = at(length, angle);
      const barb = (turn) => [tip[0] - 11 * Math.cos(angle + turn), tip[1] + 11 * Math.sin(angle + turn)];
      stroke(context, pen, [[x, y], tip], kind === "voltage" ? 2.25 : 1.5);
      context.setLineDash([]);
      context.beginPath();
      for (const corner of [tip, barb(0.4), barb(-0.4)]) context.lineTo(...corner);
      context.closePath();
      context.fillStyle = colour(kind === "voltage" ? pen : "card");
      context.fill();
      context.stroke();
      label(context, name, ...at(length + 12, angle), "center", "ink");
    }
  });
}
