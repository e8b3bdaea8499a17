// Lines on two axes.
import { fixed } from "./dom.js";
import { colour, label, stroke } from "./figure.js";

const LEFT = 52, RIGHT = 12, TOP = 8, BOTTOM = 20;

/** The range of the lines' values, with a margin, and no narrower than `least`. */
export function extent(lines, least, including = []) {
  let [low, high] = [Math.min(...including), Math.max(...including)];
  for (const { y } of lines) {
    for (const value of y) if (value != null) [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  if (low > high) [low, high] = [0, 0];
  const half = Math.max(1.1 * (high - low), least) / 2, middle = (low + high) / 2;
  return low >= 0 && middle < half && high > 0 ? [0, middle + half] : [middle - half, middle + half];
}

function ticks([low, high], most, divisor = 1) {
  const rough = (high - low) / Math.max(most, 2), power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((n) => n * power >= rough);
  const decimals = Math.min(8, Math.max(0, Math.ceil(-Math.log10(step / divisor) - 1e-9)));
  const found = [];
  for (let n = Math.ceil(low / step); n * step <= high && found.length < 40; n++) {
    found.push([n * step, fixed(n * step / divisor, decimals)]);
  }
  return found;
}

/**
 * `lines` are {name, pen, x, y, width}, and `x` and `y` the ranges. With `square`, both axes have
 * one scale. `under` and `over` draw around the lines, given the context and a mapping to pixels.
 */
export function chart(figure, { title, unit, xUnit, lines, x, y, square, under, over }) {
  const divisor = ["A", "V"].includes(unit) && Math.max(-y[0], y[1]) >= 2000 ? 1000 : 1;
  const caption = unit ? `${title}, ${divisor > 1 ? "k" : ""}${unit}` : title;
  figure.show(caption, lines.filter((line) => line.name), (context, width, height) => {
    const size = [width - LEFT - RIGHT, height - TOP - BOTTOM];
    let ranges = [x, y];
    if (square) {
      const perPixel = Math.max(...ranges.map(([low, high], axis) => (high - low) / size[axis]));
      ranges = ranges.map(([low, high], axis) =>
        [-1, 1].map((side) => (low + high + side * perPixel * size[axis]) / 2));
    }
    const [[x0, x1], [y0, y1]] = ranges;
    const at = (u, v) => [LEFT + (u - x0) / (x1 - x0) * size[0], TOP + (y1 - v) / (y1 - y0) * size[1]];
    const across = ticks(ranges[0], size[0] / 55);
    for (const [value, text] of across) {
      stroke(context, value ? "grid" : "axis", [at(value, y0), at(value, y1)], 1);
      const last = xUnit && value === across.at(-1)[0], [u] = at(value, y0);
      label(context, last ? `${text} ${xUnit}` : text, Math.min(u, width - 22), height - 8, "center");
    }
    for (const [value, text] of ticks(ranges[1], size[1] / 22, divisor)) {
      stroke(context, value ? "grid" : "axis", [at(x0, value), at(x1, value)], 1);
      label(context, text, LEFT - 6, at(x0, value)[1], "right");
    }
    context.beginPath();
    context.rect(LEFT, TOP - 1, size[0], size[1] + 2);
    context.clip();
    context.fillStyle = colour("wash");
    under?.(context, at);
    for (const line of lines) {
      const points = line.y.map((v, n) => v == null || line.x[n] == null ? null : at(line.x[n], v));
      stroke(context, line.pen, points, line.width);
    }
    over?.(context, at);
  });
}
