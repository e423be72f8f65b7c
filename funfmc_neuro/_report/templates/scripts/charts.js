// Drawing what blocks.py describes, as SVG at the width that it gets, so that text keeps its size.

const FONT = 12;
const LINE_HEIGHT = 17;
const NAME_HEIGHT = 13;
const LEAST_CELL = 18;
const FAMILY = "Arial, Helvetica, sans-serif";
const INK = "#1c2229";
const ruler = document.createElement("canvas").getContext("2d");

function textWidth(text) {
  ruler.font = `${FONT}px ${FAMILY}`;
  return ruler.measureText(text).width;
}

function wrapped(text, width) {
  const lines = [];
  for (const word of text.split(/(?<=[ /_])/)) {
    if (lines.length && textWidth((lines.at(-1) + word).trim()) <= width) lines.push(lines.pop() + word);
    else lines.push(word);
  }
  return lines.map((line) => line.trim());
}

const label = (text, x, y, anchor, more = {}) =>
  svg("text", { x, y, dy: "0.35em", "text-anchor": anchor, ...more }, text);

// Names are wrapped and never cut, or two could look alike.
function stacked(lines, x, y, anchor, more) {
  const top = y - ((lines.length - 1) * NAME_HEIGHT) / 2;
  return lines.map((line, at) => label(line, x, top + at * NAME_HEIGHT, anchor, more));
}

// Whiskers and bars have their ends along x, and a band has them along y.
function extentOf(chart, axis) {
  if (chart[axis].window) return chart[axis].window;
  let [low, high] = [Infinity, -Infinity];
  const ends = (mark) => ((mark.kind === "band") === (axis === "y") ? [mark.low, mark.high] : []);
  for (const values of [chart[axis].span, ...chart.marks.flatMap((own) => [own[axis], ...ends(own)])]) {
    for (const value of values ?? []) {
      if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
    }
  }
  if (!(low < high)) return Number.isFinite(low) ? [low - 0.5, high + 0.5] : [0, 1];
  const hasBars = axis === "y" && chart.marks.some(({ kind }) => kind === "bars");
  const margin = 0.03 * (high - low);
  return [hasBars ? low : low - margin, high + margin];
}

function ticksOf([low, high], most, whole) {
  const least = Math.max((high - low) / most, whole ? 1 : 0);
  const power = 10 ** Math.floor(Math.log10(least));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= least);
  const places = Math.max(0, -Math.floor(Math.log10(step) + 1e-9));
  const first = Math.ceil(low / step);
  return range(Math.floor(high / step) - first + 1)
    .map((position) => (first + position) * step)
    .map((value) => ({ value, text: decimal(value, places) }));
}

// A gap in the values is a gap in the line.
function stretches(...series) {
  const runs = [[]];
  series[0].forEach((_, at) => {
    if (series.every((values) => Number.isFinite(values[at]))) runs.at(-1).push(at);
    else runs.push([]);
  });
  return runs.filter((run) => run.length);
}

function drawMark(mark, x, y, box) {
  const { colour, low, high } = mark;
  const point = (across, up) => `${x(across).toFixed(1)},${y(up).toFixed(1)}`;
  const stroke = (d, more) => svg("path", { d, fill: "none", stroke: colour, ...more });
  const dashed = (parts) => stroke(parts.join(""), { "stroke-dasharray": "4 3" });
  const dots = () => {
    const isCrowd = mark.x.length > 60 && mark.colour !== "#000000";
    const style = { fill: mark.hollow ? "#fff" : colour, stroke: isCrowd ? "none" : colour };
    const group = svg("g", { ...style, "fill-opacity": isCrowd ? 0.55 : 1 });
    for (const at of stretches(mark.x, mark.y).flat()) {
      const [cx, cy] = point(mark.x[at], mark.y[at]).split(",");
      group.append(svg("circle", { cx, cy, r: isCrowd ? 2.2 : mark.kind === "points" && mark.colour !== "#000000" ? 3.5 : 2.4 }));
    }
    return group;
  };
  switch (mark.kind) {
    case "line": {
      const trace = (run) => `M${run.map((at) => point(mark.x[at], mark.y[at])).join("L")}`;
      const d = stretches(mark.x, mark.y).map(trace).join("");
      return stroke(d, { "stroke-width": mark.x.length > 100 ? 1 : 1.6, "stroke-linejoin": "round" });
    }
    case "band": {
      const edge = (run, values) => run.map((at) => point(mark.x[at], values[at]));
      const outline = (run) => `M${[...edge(run, low), ...edge(run, high).reverse()].join("L")}Z`;
      const d = stretches(mark.x, low, high).map(outline).join("");
      return svg("path", { d, fill: colour, "fill-opacity": 0.22 });
    }
    case "whiskers": {
      const whisker = (at) => `M${point(low[at], mark.y[at])}L${point(high[at], mark.y[at])}`;
      const d = stretches(low, high).flat().map(whisker).join("");
      return svg("g", {}, stroke(d, { "stroke-width": 1.5 }), dots());
    }
    case "bars": {
      const bar = (count, at) => `M${point(low[at], 0)}V${y(count)}H${x(high[at])}V${y(0)}Z`;
      const d = Array.from(mark.y, bar).join("");
      return svg("path", { d, fill: colour, stroke: "#fff", "stroke-width": 0.5 });
    }
    case "cells": {
      const [wide, tall] = [x(1) - x(0), y(1) - y(0)];
      const cell = (value, at) => {
        const place = { x: x(mark.x[at] - 0.5), y: y(mark.y[at] - 0.5), width: wide, height: tall };
        return Number.isFinite(value) ? svg("rect", { ...place, fill: mark.shade(value) }) : null;
      };
      return svg("g", { stroke: "#fff", "stroke-width": 0.5 }, ...Array.from(mark.value, cell));
    }
    case "x-rule":
      return dashed(Array.from(mark.x, (value) => `M${x(value)},${box.top}V${box.bottom}`));
    case "y-rule":
      return dashed(Array.from(mark.y, (value) => `M${box.left},${y(value)}H${box.right}`));
    default:
      return dots();
  }
}

// Gives the height that it took.
function drawLegend(root, marks, width, top) {
  const named = marks.filter((mark) => mark.label && mark.kind !== "cells" && (mark.x ?? mark.y).length);
  let [left, y] = [0, top + LINE_HEIGHT / 2];
  for (const { kind, colour, hollow, label: text } of named) {
    const needed = 19 + textWidth(text);
    if (left && left + needed > width) [left, y] = [0, y + LINE_HEIGHT];
    const line = { d: `M${left},${y}h15`, stroke: colour };
    root.append(
      ["points", "whiskers"].includes(kind)
        ? svg("circle", { cx: left + 8, cy: y, r: 3.5, stroke: colour, fill: hollow ? "#fff" : colour })
        : svg("path", {
            ...line,
            "stroke-width": kind === "band" ? 9 : 1.5,
            "stroke-opacity": kind === "band" ? 0.22 : 1,
            "stroke-dasharray": kind.endsWith("rule") ? "4 3" : undefined,
          }),
      label(text, left + 19, y, "start"),
    );
    left += needed + 12;
  }
  return named.length ? y + LINE_HEIGHT / 2 - top : 0;
}

// Gives the height that it took.
function drawRamp(root, { shade, largest, label: text }, top) {
  const [low, high] = [-largest, largest].map((end) => decimal(end, placesFor(largest)));
  const left = textWidth(`${text}  ${low} `);
  const step = (at) => svg("rect", { x: left + 2 * at, y: top + 3, width: 2.3, height: 11, fill: shade(largest * (at / 24.5 - 1)) });
  root.append(label(text, 0, top + 9, "start"), label(low, left - 3, top + 9, "end"), ...range(50).map(step), label(high, left + 103, top + 9, "start"));
  return LINE_HEIGHT;
}

// The drawing has `scales`, which turn a pointer's place back into values.
function drawChart(chart, width, { wide = false, titled = false } = {}) {
  const style = { "font-family": FAMILY, "font-size": FONT, fill: INK };
  const root = svg("svg", { role: "img", "aria-label": chart.title, ...style });
  const cells = chart.marks.find(({ kind }) => kind === "cells");
  const names = chart.y.names.map((name) => wrapped(name, cells ? 280 : 0.53 * width));
  const rowHeight = Math.max(19, ...names.map(({ length }) => NAME_HEIGHT * length + 3));
  const tall = names.length ? Math.max(rowHeight * names.length, 110) : wide ? 120 : 170;
  const yExtent = names.length ? [names.length - 0.5, -0.5] : extentOf(chart, "y");
  const yTicks = names.length
    ? names.map((lines, value) => ({ value, lines }))
    : ticksOf(yExtent, wide ? 4 : 6, chart.y.whole).map(({ value, text }) => ({ value, lines: [text] }));
  const yLabel = chart.y.label ? wrapped(chart.y.label, tall + 12) : [];
  const widest = Math.max(...yTicks.flatMap(({ lines }) => lines.map(textWidth)), 0);
  const left = widest + 8 + (yLabel.length ? NAME_HEIGHT * yLabel.length + 7 : 0);
  // A matrix keeps its cells square, and is scrolled where it does not fit.
  if (cells) width = Math.max(left + Math.max(tall, LEAST_CELL * names.length) + 14, 330);

  const title = titled ? wrapped(chart.title, 0.9 * width) : [];
  title.forEach((line, at) => {
    root.append(label(line, 0, (at + 0.5) * LINE_HEIGHT, "start", { "font-weight": "bold" }));
  });
  let top = title.length * LINE_HEIGHT;
  if (cells) top += drawRamp(root, cells, top);
  top += drawLegend(root, chart.marks, width, top) + 7;

  const box = { left, right: width - 14, top, bottom: top + tall };
  const xExtent = chart.x.names.length ? [-0.5, chart.x.names.length - 0.5] : extentOf(chart, "x");
  const scale = ([low, high], from, to) => (value) => from + ((value - low) / (high - low)) * (to - from);
  const [x, y] = [scale(xExtent, box.left, box.right), scale(yExtent, box.bottom, box.top)];
  root.scales = { x, toX: scale([box.left, box.right], ...xExtent), toY: scale([box.bottom, box.top], ...yExtent), box };

  for (const { value, lines } of yTicks) {
    const isStripe = names.length && !cells && value % 2 === 0;
    const thickness = isStripe ? tall / names.length : names.length ? 0 : 1;
    const guide = { d: `M${left},${y(value)}H${box.right}`, stroke: "#f0f2f5", "stroke-width": thickness };
    root.append(svg("path", guide), ...stacked(lines, left - 6, y(value), "end"));
  }
  const xTicks = chart.x.names.length
    ? chart.x.names.map((text, value) => ({ value, text }))
    : ticksOf(xExtent, Math.max(3, (box.right - left) / 48), chart.x.whole);
  const notches = xTicks.map(({ value }) => `M${x(value)},${box.bottom}v4`).join("");
  const xLabel = wrapped(chart.x.label, width - 4);
  const middle = Math.min((left + box.right) / 2, width - Math.max(...xLabel.map(textWidth)) / 2 - 2);
  const turned = { transform: `translate(${(NAME_HEIGHT * yLabel.length) / 2 + 1} ${top + tall / 2}) rotate(-90)` };
  const under = NAME_HEIGHT * xLabel.length;
  root.append(
    ...chart.marks.map((mark) => drawMark(mark, x, y, box)),
    svg("path", { d: `M${left},${box.bottom}H${box.right}${notches}`, stroke: INK, "stroke-width": 0.8 }),
    ...xTicks.map(({ value, text }) => label(text, x(value), box.bottom + 13, "middle")),
    ...stacked(xLabel, middle, box.bottom + 24 + under / 2, "middle"),
    ...stacked(yLabel, 0, 0, "middle", turned),
  );
  const height = box.bottom + 27 + under;
  return filled(root, { width, height, viewBox: `0 0 ${width} ${height}`, class: cells && "matrix" }, []);
}

// The part of a chart that lies within a window of its x axis.
function zoomed(chart, window) {
  if (!window) return chart;
  const within = (mark) => {
    if (!mark.x) return mark;
    const keep = (values) => values?.filter((_, at) => mark.x[at] >= window[0] && mark.x[at] <= window[1]);
    return { ...mark, x: keep(mark.x), y: keep(mark.y), low: keep(mark.low), high: keep(mark.high) };
  };
  return { ...chart, x: { ...chart.x, window }, marks: chart.marks.map(within) };
}

// What a matrix or a time course has at a place.
function readOut(chart, across, up) {
  const [cells, line, band] = ["cells", "line", "band"].map((kind) => chart.marks.find((own) => own.kind === kind));
  if (cells) {
    const at = cells.x.findIndex((own, cell) => own === Math.round(across) && cells.y[cell] === Math.round(up));
    const pair = new Set([cells.y[at], cells.x[at]].map((own) => chart.y.names[own]));
    return at < 0 ? "" : `${[...pair].join(" with ")}: ${decimal(cells.value[at], placesFor(cells.largest))}`;
  }
  const at = line.x.reduce((best, own, here) => (Math.abs(own - across) < Math.abs(line.x[best] - across) ? here : best), 0);
  const time = Number(line.x[at]?.toFixed(2));
  const clock = `${Math.floor(time / 60)}:${String(Math.floor(time % 60)).padStart(2, "0")}`;
  const when = chart.x.label.endsWith("(s)") ? `${time} s (${clock})` : `Volume ${time}`;
  return `${when}: ${decimal(line.y[at])}${band ? ` (${band.label} ${intervalText(band.low[at], band.high[at], 2)})` : ""}`;
}

// Time courses share one window, which is typed or dragged.
class Zoom {
  constructor(form, charts) {
    const times = charts[0].marks.find(({ kind }) => kind === "line").x;
    Object.assign(this, { form, whole: [times[0], times.at(-1)], window: null });
    form.addEventListener("submit", (event) => event.preventDefault());
    form.addEventListener("change", () => this.set([form.from, form.to].map((own) => own.valueAsNumber)));
    $("button", form).addEventListener("click", () => this.set(this.whole));
    this.set(this.whole);
  }

  set([from, to]) {
    const ends = [Math.max(this.whole[0], Math.floor(from) || 0), Math.min(this.whole[1], Math.ceil(to) || Infinity)];
    this.window = ends[0] < ends[1] && String(ends) !== String(this.whole) ? ends : null;
    [this.form.from.value, this.form.to.value] = (this.window ?? this.whole).map((end) => Number(end.toFixed(2)));
    for (const figure of $$("[data-chart]", this.form.closest("section"))) figure.fit?.(true);
  }
}

function watchPointer(holder, output, chartOf, zoom) {
  let start = null;
  const placeOf = ({ clientX, clientY }) => {
    const drawn = holder.firstChild;
    const { x, y } = new DOMPoint(clientX, clientY).matrixTransform(drawn.getScreenCTM().inverse());
    return [drawn.scales.toX(x), drawn.scales.toY(y)];
  };
  const cursor = svg("rect", { fill: INK, "fill-opacity": 0.25, class: "screen" });
  const point = (event) => {
    const [across, up] = placeOf(event);
    output.value = readOut(chartOf(), across, up);
    if (!zoom) return;
    const { x, box } = holder.firstChild.scales;
    const [from, to] = [x(start ?? across), x(across)].sort((a, b) => a - b);
    holder.firstChild.append(filled(cursor, { x: from, width: to - from + 1, y: box.top, height: box.bottom - box.top }, []));
  };
  holder.addEventListener("pointermove", point);
  holder.addEventListener("pointerdown", (event) => {
    start = event.pointerType === "touch" ? null : placeOf(event)[0];
    point(event);
  });
  holder.addEventListener("pointerup", (event) => {
    const isDragged = zoom && start !== null && cursor.getAttribute("width") > 6;
    if (isDragged) zoom.set([start, placeOf(event)[0]].sort((a, b) => a - b));
    start = null;
  });
  holder.addEventListener("pointerleave", () => {
    start = null;
    cursor.remove();
  });
}

function setUpCharts(data) {
  const form = $("#zoom");
  const shared = form && new Zoom(form, Object.values(data.charts).filter(({ source }) => source));
  for (const figure of $$("[data-chart]")) {
    const whole = data.charts[figure.dataset.chart];
    const cells = whole.marks.find(({ kind }) => kind === "cells");
    if (cells) {
      cells.largest = cells.value.reduce((most, value) => Math.max(most, Math.abs(value) || 0), 0) || 1;
      cells.shade = (value) => pick(data.brain.ramps.matrix, (value / cells.largest + 1) / 2);
    }
    const zoom = whole.source && shared;
    const chart = () => zoomed(whole, zoom?.window);
    const name = () => fileName(whole.name, zoom?.window?.join(" to ") ?? "");
    const wide = figure.parentElement.classList.contains("wide");
    const paperWidth = wide ? 680 : 340; // a page and a column, at 96 to the inch
    const save = () => {
      const text = new XMLSerializer().serializeToString(drawChart(chart(), paperWidth, { wide, titled: true }));
      download(`${name()}.svg`, new Blob([text], { type: "image/svg+xml" }));
    };
    const saveRows = () => {
      const [[file, start], { x }] = [whole.source, whole.marks.find(({ kind }) => kind === "line")];
      const [from, to] = zoom.window ?? zoom.whole;
      const shown = range(x.length).filter((at) => x[at] >= from && x[at] <= to);
      saveTsv(name(), data.tables[file], shown.map((at) => start + at));
    };
    const [holder, output] = [html("div"), (cells || zoom) && html("output", { class: "note screen" })];
    const buttons = [zoom && saveButton("TSV", whole.title, saveRows), saveButton("SVG", whole.title, save)];
    figure.append(html("figcaption", {}, html("span", {}, whole.title), ...buttons), html("div", {}, holder, output));
    if (output) watchPointer(holder, output, chart, zoom);

    let drawnWidth = 0;
    const draw = (width) => {
      if (!width || width === drawnWidth) return;
      drawnWidth = width;
      holder.replaceChildren(drawChart(chart(), width, { wide }));
    };
    figure.fit = (isChanged) => {
      if (isChanged === true) drawnWidth = 0;
      draw(figure.closest("details:not([open])") ? 0 : holder.clientWidth);
    };
    figure.fit();
    figure.closest("details")?.addEventListener("toggle", figure.fit);
    new ResizeObserver(() => requestAnimationFrame(figure.fit)).observe(holder);
    addEventListener("beforeprint", () => draw(paperWidth));
    addEventListener("afterprint", figure.fit);
  }
}
