// A canvas with a caption and a legend, redrawn when its size or the theme changes.
import { element, fill } from "./dom.js";

// Each pen has a dash of its own, so that no line is known by its colour alone.
const DASHES = { a: [], b: [7, 4], c: [2, 3], n: [8, 3, 2, 3], robust: [], dft: [6, 3], ink: [], guide: [3, 3] };
const dark = matchMedia("(prefers-color-scheme: dark)");

export const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);

export const phasePen = (phase, place) => ({ A: "a", B: "b", C: "c", N: "n" })[phase] ?? "abcn"[place % 4];

/** Strokes [x, y] points. A null lifts the pen. */
export function stroke(context, pen, points, width = 1.5) {
  Object.assign(context, { strokeStyle: colour(pen), lineWidth: width, lineJoin: "round" });
  context.setLineDash(DASHES[pen] ?? []);
  context.beginPath();
  let down = false;
  for (const point of points) {
    if (point) context[down ? "lineTo" : "moveTo"](...point);
    down = Boolean(point);
  }
  context.stroke();
}

export function label(context, text, x, y, textAlign = "left", pen = "quiet") {
  Object.assign(context, { fillStyle: colour(pen), textAlign, textBaseline: "middle" });
  context.fillText(text, x, y);
}

export function circle(x, y, radius) {
  return Array.from({ length: 97 }, (_, n) =>
    [x + radius * Math.cos(n * Math.PI / 48), y + radius * Math.sin(n * Math.PI / 48)]);
}

export class Figure {
  #draw = null;

  constructor(node) {
    this.node = node;
    this.caption = element("figcaption");
    this.canvas = element("canvas", { role: "img" });
    node.append(this.caption, element("div", { className: "frame" }, this.canvas));
    new ResizeObserver(() => this.#paint()).observe(this.canvas);
    dark.addEventListener("change", () => this.#paint());
  }

  /** `keys` are {name, pen}. `draw` takes the context, the width and the height. */
  show(title, keys, draw) {
    const key = ({ name, pen }) => element("span", {}, element("i", { className: `pen ${pen}` }), name);
    fill(this.caption, element("b", {}, title), ...keys.map(key));
    this.canvas.ariaLabel = title;
    this.#draw = draw;
    this.#paint();
  }

  #paint() {
    const { clientWidth: width, clientHeight: height } = this.canvas;
    if (!this.#draw || !width || !height) return;
    this.canvas.width = width * devicePixelRatio;
    this.canvas.height = height * devicePixelRatio;
    const context = this.canvas.getContext("2d");
    context.scale(devicePixelRatio, devicePixelRatio);
    context.font = `11px ${getComputedStyle(this.node).fontFamily}`;
    this.#draw(context, width, height);
  }
}
