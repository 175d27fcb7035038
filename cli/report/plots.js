"use strict";
// Draws each <figure> from the page's data. Names reach the page as text nodes only.

const COLOURS = [
  "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#555555",
  "#8c510a", "#e7298a", "#66a61e", "#00204d",
];
const HEIGHT = 230, LEFT = 68, RIGHT = 20, TOP = 8, BOTTOM = 40;
const zooms = new Map();

function shape(parent, tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return parent.appendChild(node);
}

function format(value, digits) {
  const rounded = Number(value.toPrecision(digits)), size = Math.abs(rounded);
  return size && (size < 1e-3 || size >= 1e6) ? rounded.toExponential() : String(rounded);
}

function extent(values) {
  let low = Infinity, high = -Infinity;
  for (const value of values) {
    if (value !== null) [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  if (low > high) return [0, 1];
  const margin = high > low ? 0 : Math.abs(low) / 10 || 1;
  return [low - margin, high + margin];
}

function ticks(low, high, count, finest = 0) {
  const rough = Math.max((high - low) / count, finest), power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const first = Math.ceil(low / step);
  const length = Math.floor(high / step + 1e-9) - first + 1;
  return Array.from({ length }, (_, index) => (first + index) * step);
}

class Plot {
  constructor(figure, data) {
    Object.assign(this, data, { figure });
    this.whole = extent(this.lines.flatMap((line) => line.x));
    const legend = figure.appendChild(document.createElement("div"));
    legend.className = "legend";
    this.lines.forEach((line) => this.addToLegend(legend, line));
    this.svg = shape(figure, "svg", { height: HEIGHT, width: "100%", role: "img" });
    this.svg.setAttribute("aria-label", figure.firstChild.textContent);
    this.svg.onpointerdown = (event) => {
      this.anchor = this.pixel(event);
      this.svg.setPointerCapture(event.pointerId);
    };
    this.svg.onpointermove = (event) => this.point(this.pixel(event));
    this.svg.onpointerup = (event) => this.release(this.pixel(event));
    this.svg.onpointerleave = this.svg.onpointercancel = () => this.leave();
    this.svg.ondblclick = () => this.zoom(undefined);
  }

  addToLegend(legend, line) {
    line.colour = COLOURS[line.hue % COLOURS.length];
    line.shown = true;
    line.heights = this.log ? line.y.map((y) => (y > 0 ? Math.log10(y) : null)) : line.y;
    const button = legend.appendChild(document.createElement("button"));
    const swatch = document.createElement("i");
    swatch.style.borderTop = `3px ${line.dashed ? "dotted" : "solid"} ${line.colour}`;
    button.append(swatch, line.name);
    button.setAttribute("aria-pressed", true);
    button.onclick = () => {
      line.shown = !line.shown;
      button.setAttribute("aria-pressed", line.shown);
      this.draw();
    };
  }

  pixel(event) {
    const offset = event.clientX - this.svg.getBoundingClientRect().left - LEFT;
    return Math.max(0, Math.min(this.width, offset));
  }

  xAt(pixel) {
    return this.range[0] + (pixel / this.width) * (this.range[1] - this.range[0]);
  }

  point(pixel) {
    const from = this.anchor ?? pixel, x = this.xAt(pixel);
    this.band.setAttribute("x", Math.min(from, pixel));
    this.band.setAttribute("width", Math.abs(from - pixel) || 1);
    const values = this.lines.filter((line) => line.shown).map((line) => {
      const y = line.y[line.x.findLastIndex((value) => value <= x)] ?? null;
      return `${line.name} ${y === null ? "–" : format(y, 5)}`;
    });
    this.caption.textContent = [`${this.xLabel} ${format(x, 5)}`, ...values].join("  ·  ");
  }

  leave() {
    this.anchor = undefined;
    this.band.setAttribute("width", 0);
    this.caption.textContent = this.xLabel;
  }

  release(pixel) {
    const from = this.anchor ?? pixel;
    const [low, high] = extent([this.xAt(from), this.xAt(pixel)]);
    this.leave();
    if (Math.abs(pixel - from) > 4 && high - low > 1e-9 * Math.abs(high)) this.zoom([low, high]);
  }

  zoom(range) {
    zooms.set(this.xLabel, range);
    for (const plot of plots) if (plot.xLabel === this.xLabel) plot.draw();
  }

  // The rows in view, and one more on each side so that a line reaches the frame.
  rows(line) {
    const first = Math.max(0, line.x.findLastIndex((x) => x <= this.range[0]));
    const last = line.x.findIndex((x) => x >= this.range[1]);
    return [first, last < 0 ? line.x.length : last + 1];
  }

  draw() {
    this.svg.replaceChildren();
    this.range = zooms.get(this.xLabel) ?? this.whole;
    const [start, end] = this.range, shown = this.lines.filter((line) => line.shown);
    const width = (this.width = this.figure.clientWidth - LEFT - RIGHT);
    const height = HEIGHT - TOP - BOTTOM;
    let [low, high] = extent(shown.flatMap((line) => line.heights.slice(...this.rows(line))));
    [low, high] = [low - (high - low) / 20, high + (high - low) / 20];
    if (this.log) [low, high] = [Math.floor(low), Math.ceil(high)];
    const across = (x) => ((x - start) / (end - start)) * width;
    const up = (y) => ((high - y) / (high - low)) * height;

    const area = shape(this.svg, "svg", { x: LEFT, y: TOP, width, height });
    const label = (x, y, anchor, kind, text) =>
      shape(this.svg, "text", { x, y, "text-anchor": anchor, class: kind }, text);
    for (const x of ticks(start, end, Math.max(2, width / 90))) {
      shape(area, "path", { d: `M${across(x)} 0V${height}`, stroke: "#e8ebf0" });
      label(LEFT + across(x), TOP + height + 16, "middle", "x-tick", format(x, 10));
    }
    for (const y of ticks(low, high, 6, this.log ? 1 : 0)) {
      shape(area, "path", { d: `M0 ${up(y)}H${width}`, stroke: "#e8ebf0" });
      label(LEFT - 6, TOP + up(y) + 4, "end", "y-tick", format(this.log ? 10 ** y : y, 8));
    }
    this.caption = label(LEFT + width / 2, HEIGHT - 5, "middle", "caption", this.xLabel);
    for (const line of shown) {
      shape(area, "path", {
        class: "line", d: this.path(line, across, up), fill: "none", stroke: line.colour,
        "stroke-width": line.x.length > 1 ? 1.6 : 6, "stroke-linecap": "round",
        "stroke-linejoin": "round", "stroke-dasharray": line.dashed ? "5 5" : "none",
      });
    }
    shape(area, "rect", { width, height, fill: "none", stroke: "#9aa4b2" });
    this.band = shape(area, "rect", { height, width: 0, fill: "#0072b2", opacity: 0.25 });
  }

  path(line, across, up) {
    const [first, end] = this.rows(line), parts = [];
    for (let row = first; row < end; row++) {
      if (line.heights[row] === null) continue;
      const x = across(line.x[row]).toFixed(1), y = up(line.heights[row]).toFixed(1);
      if (row === first || line.heights[row - 1] === null) parts.push(`M${x} ${y}h0`);
      else parts.push(this.steps ? `H${x}V${y}` : `L${x} ${y}`);
    }
    return parts.join("");
  }
}

const figures = document.querySelectorAll("figure");
const plots = JSON.parse(document.getElementById("plots").textContent).map(
  (data, index) => new Plot(figures[index], data),
);
const drawAll = () => plots.forEach((plot) => plot.draw());
addEventListener("resize", drawAll);
drawAll();
