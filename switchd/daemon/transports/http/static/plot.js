// A canvas with axes. A scale maps values to 0…1 and knows its ticks.

import { short } from "./dom.js";

export function linearScale(low, high, smallestStep = 0, snap = true) {
  const rough = Math.max((high - low) / 5, smallestStep) || 1;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  if (snap) high = Math.ceil(high / step) * step;
  const first = Math.ceil(low / step);
  const count = Math.min(12, Math.floor(high / step + 1e-9) - first + 1);
  const ticks = Array.from({ length: count }, (_, i) => (first + i) * step);
  return { ticks, place: (value) => (value - low) / (high - low || 1) };
}

export function logScale(low, high) {
  const [from, to] = [Math.floor(Math.log10(low) - 0.1), Math.ceil(Math.log10(high))];
  const step = Math.ceil((to - from) / 6);
  const ticks = Array.from({ length: (to - from) / step + 1 }, (_, i) => 10 ** (from + i * step));
  return { ticks, place: (value) => (Math.log10(value) - from) / (to - from) };
}

export class Plot {
  constructor(canvas, across, up, acrossTitle, upTitle) {
    const { clientWidth: width, clientHeight: height } = canvas;
    const style = getComputedStyle(canvas);
    canvas.width = width * devicePixelRatio;
    canvas.height = height * devicePixelRatio;
    this.pen = canvas.getContext("2d");
    this.pen.scale(devicePixelRatio, devicePixelRatio);
    this.pen.font = "12px system-ui, sans-serif";
    this.pen.lineJoin = "round";
    this.colour = (name) => style.getPropertyValue(name);
    const [left, right, top, bottom] = [46, width - 24, 30, height - 38];
    this.middle = [(left + right) / 2, (top + bottom) / 2];
    this.at = (x, y) => [left + across.place(x) * (right - left), bottom - up.place(y) * (bottom - top)];

    const everyOther = width < 480 && across.ticks.length > 4;
    for (const [i, tick] of across.ticks.entries()) {
      const [x] = this.at(tick, 1);
      this.line([[x, top], [x, bottom]], "--line", 1);
      if (!everyOther || i % 2 === 0) this.text(short(tick), [x, bottom + 16]);
    }
    for (const tick of up.ticks) {
      const [, y] = this.at(1, tick);
      this.line([[left, y], [right, y]], "--line", 1);
      this.text(short(tick), [left - 6, y + 4], "--quiet", "right");
    }
    this.text(acrossTitle, [this.middle[0], height - 4]);
    this.text(upTitle, [0, 12], "--quiet", "left");
  }

  line(points, colour, width) {
    const { pen } = this;
    pen.beginPath();
    for (const point of points) pen.lineTo(...point);
    [pen.strokeStyle, pen.lineWidth] = [this.colour(colour), width];
    pen.stroke();
  }

  dots(points, colour, radius) {
    const { pen } = this;
    pen.beginPath();
    for (const [x, y] of points) {
      pen.moveTo(x + radius, y);
      pen.arc(x, y, radius, 0, 2 * Math.PI);
    }
    pen.fillStyle = this.colour(colour);
    pen.fill();
  }

  ring(point, radius) {
    const { pen } = this;
    pen.beginPath();
    pen.arc(...point, radius, 0, 2 * Math.PI);
    [pen.strokeStyle, pen.lineWidth] = [this.colour("--text"), 1.5];
    pen.stroke();
  }

  text(text, point, colour = "--quiet", align = "center") {
    [this.pen.fillStyle, this.pen.textAlign] = [this.colour(colour), align];
    this.pen.fillText(text, ...point);
  }
}
