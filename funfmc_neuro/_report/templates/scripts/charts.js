// Drawing what _charts.py describes, as SVG at the width that it gets, so that text keeps its size.

const FONT = 12;
const LINE_HEIGHT = 17;
const FAMILY = "Arial, Helvetica, sans-serif";
const INK = "#1c2229";
const ruler = document.createElement("canvas").getContext("2d");

function textWidth(text) {
  ruler.font = `${FONT}px ${FAMILY}`;
  return ruler.measureText(text).width;
}

function shortened(text, width) {
  if (textWidth(text) <= width) return text;
  const letters = Array.from(text);
  while (letters.length > 1 && textWidth(`${letters.join("")}…`) > width) letters.pop();
  return `${letters.join("")}…`;
}

function wrapped(text, width) {
  const lines = [];
  for (const word of text.split(" ")) {
    if (lines.length && textWidth(`${lines.at(-1)} ${word}`) <= width) lines.push(`${lines.pop()} ${word}`);
    else lines.push(word);
  }
  return lines;
}

const label = (text, x, y, anchor, more = {}) =>
  svg("text", { x, y, dy: "0.35em", "text-anchor": anchor, ...more }, text);

// Whiskers and bars have their ends along x, and a band has them along y.
function extentOf(chart, axis) {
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
    const isCrowd = mark.x.length > 60;
    const style = { fill: mark.hollow ? "#fff" : colour, stroke: isCrowd ? "none" : colour };
    const group = svg("g", { ...style, "fill-opacity": isCrowd ? 0.55 : 1 });
    for (const at of stretches(mark.x, mark.y).flat()) {
      const [cx, cy] = point(mark.x[at], mark.y[at]).split(",");
      group.append(svg("circle", { cx, cy, r: isCrowd ? 2.2 : mark.kind === "points" ? 3.5 : 2.4 }));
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
  const named = marks.filter((mark) => mark.label && (mark.x ?? mark.y).length);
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

function drawChart(chart, width, { wide = false, titled = false } = {}) {
  const style = { "font-family": FAMILY, "font-size": FONT, fill: INK };
  const root = svg("svg", { role: "img", "aria-label": chart.title, ...style });
  const title = titled ? wrapped(chart.title, 0.9 * width) : [];
  title.forEach((line, at) => {
    root.append(label(line, 0, (at + 0.5) * LINE_HEIGHT, "start", { "font-weight": "bold" }));
  });
  let top = title.length * LINE_HEIGHT;
  top += drawLegend(root, chart.marks, width, top) + 7;

  const { names } = chart.y;
  const tall = names.length ? Math.max(19 * names.length, 110) : wide ? 120 : 170;
  const yExtent = names.length ? [names.length - 0.5, -0.5] : extentOf(chart, "y");
  const yTicks = names.length
    ? names.map((name, value) => ({ value, text: shortened(name, 0.46 * width) }))
    : ticksOf(yExtent, wide ? 4 : 6, chart.y.whole);
  const widest = Math.max(...yTicks.map(({ text }) => textWidth(text)), 0);
  const left = widest + 8 + (chart.y.label ? LINE_HEIGHT + 3 : 0);
  const box = { left, right: width - 14, top, bottom: top + tall };
  const xExtent = extentOf(chart, "x");
  const scale = ([low, high], from, to) => (value) => from + ((value - low) / (high - low)) * (to - from);
  const [x, y] = [scale(xExtent, box.left, box.right), scale(yExtent, box.bottom, box.top)];

  for (const { value, text } of yTicks) {
    const isStripe = names.length && value % 2 === 0;
    const thickness = isStripe ? tall / names.length : names.length ? 0 : 1;
    const guide = { d: `M${left},${y(value)}H${box.right}`, stroke: "#f0f2f5", "stroke-width": thickness };
    root.append(svg("path", guide), label(text, left - 6, y(value), "end"));
  }
  const xTicks = ticksOf(xExtent, Math.max(3, (box.right - left) / 42), chart.x.whole);
  const notches = xTicks.map(({ value }) => `M${x(value)},${box.bottom}v4`).join("");
  const middle = Math.min((left + box.right) / 2, width - textWidth(chart.x.label) / 2 - 2);
  const turned = { transform: `translate(7 ${top + tall / 2}) rotate(-90)` };
  root.append(
    ...chart.marks.map((mark) => drawMark(mark, x, y, box)),
    svg("path", { d: `M${left},${box.bottom}H${box.right}${notches}`, stroke: INK, "stroke-width": 0.8 }),
    ...xTicks.map(({ value, text }) => label(text, x(value), box.bottom + 13, "middle")),
    label(shortened(chart.x.label, width), middle, box.bottom + 30, "middle"),
    label(shortened(chart.y.label, tall + 12), 0, 0, "middle", turned),
  );
  const height = box.bottom + 40;
  return filled(root, { width, height, viewBox: `0 0 ${width} ${height}` }, []);
}

function setUpCharts(data) {
  for (const figure of $$("[data-chart]")) {
    const chart = data.charts[figure.dataset.chart];
    const wide = figure.parentElement.classList.contains("wide");
    const paperWidth = wide ? 680 : 340; // a page and a column, at 96 to the inch
    const save = () => {
      const drawn = drawChart(chart, paperWidth, { wide, titled: true });
      const text = new XMLSerializer().serializeToString(drawn);
      download(`${chart.name}.svg`, new Blob([text], { type: "image/svg+xml" }));
    };
    const holder = html("div");
    const title = html("span", {}, chart.title);
    figure.append(html("figcaption", {}, title, saveButton("SVG", chart.title, save)), holder);

    let drawnWidth = 0;
    const draw = (width) => {
      if (!width || width === drawnWidth) return;
      drawnWidth = width;
      holder.replaceChildren(drawChart(chart, width, { wide }));
    };
    const fit = () => draw(holder.clientWidth);
    fit();
    new ResizeObserver(() => requestAnimationFrame(fit)).observe(holder);
    addEventListener("beforeprint", () => draw(paperWidth));
    addEventListener("afterprint", fit);
  }
}
