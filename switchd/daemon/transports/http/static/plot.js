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
  return { ticks, place: (value) => Math.max(0, (Math.log10(value) - from) / (to - from)) };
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
    this.taken = []; // Boxes that a label must keep clear of.
    this.area = [left, top - 16, width, bottom];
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

  line(points, colour, width, dashes = []) {
    const { pen } = this;
    pen.setLineDash(dashes);
    pen.beginPath();
    for (const point of points) pen.lineTo(...point);
    [pen.strokeStyle, pen.lineWidth] = [this.colour(colour), width];
    pen.stroke();
    pen.setLineDash([]);
  }

  dots(points, colour, radius) {
    const { pen } = this;
    pen.beginPath();
    for (const [x, y] of points) {
      this.take([x, y], radius);
      pen.moveTo(x + radius, y);
      pen.arc(x, y, radius, 0, 2 * Math.PI);
    }
    pen.fillStyle = this.colour(colour);
    pen.fill();
  }

  ring(point, radius) {
    const { pen } = this;
    pen.beginPath();
    this.take(point, radius);
    pen.arc(...point, radius, 0, 2 * Math.PI);
    [pen.strokeStyle, pen.lineWidth] = [this.colour("--text"), 1.5];
    pen.stroke();
  }

  square([x, y], colour) {
    this.take([x, y], 6);
    [this.pen.strokeStyle, this.pen.lineWidth] = [this.colour(colour), 2];
    this.pen.strokeRect(x - 5, y - 5, 10, 10);
  }

  // A line that labels keep clear of.
  path(points) {
    this.line(points, "--text", 1.5);
    for (const [i, [x, y]] of points.slice(1).entries()) {
      const [fromX, fromY] = points[i];
      const steps = Math.ceil(Math.hypot(x - fromX, y - fromY) / 6);
      for (let k = 0; k < steps; k++) this.take([x + ((fromX - x) * k) / steps, y + ((fromY - y) * k) / steps], 1);
    }
  }

  take([x, y], radius) {
    this.taken.push([x - radius, y - radius, x + radius, y + radius]);
  }

  // Beside the point, in the first place where it covers nothing. With no such place, it is left out.
  label(text, [x, y], radius) {
    const [width, height, gap] = [this.pen.measureText(text).width, 13, radius + 3];
    const [lefts, tops] = [[x - gap - width, x - width / 2, x + gap], [y - gap - height, y - height / 2, y + gap]];
    // No packet lies above and to the left of the chain, so that side is tried first.
    const boxes = [[0, 1], [0, 0], [1, 0], [2, 0], [2, 1], [2, 2], [1, 2], [0, 2]]
      .map(([i, j]) => [lefts[i], tops[j], lefts[i] + width, tops[j] + height]);
    const fits = (a, b = this.area) => a[0] >= b[0] && a[1] >= b[1] && a[2] <= b[2] && a[3] <= b[3];
    const overlaps = (a, b) => a[0] < b[2] && b[0] < a[2] && a[1] < b[3] && b[1] < a[3];
    const box = boxes.find((place) => fits(place) && !this.taken.some((other) => overlaps(place, other)));
    if (!box) return;
    this.taken.push(box);
    this.text(text, [box[0], box[3] - 2], "--text", "left");
  }

  text(text, point, colour = "--quiet", align = "center") {
    [this.pen.fillStyle, this.pen.textAlign] = [this.colour(colour), align];
    this.pen.fillText(text, ...point);
  }
}
