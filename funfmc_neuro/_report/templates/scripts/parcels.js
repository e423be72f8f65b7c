// One parcel in the panel, and all of them in the table.

const numbered = (clusters) => clusters.map((k) => k + 1).join(", ");
const clustersInWords = (clusters) => `cluster${clusters.length > 1 ? "s" : ""} ${numbered(clusters)}`;
const parcelTitle = ({ name, region }, row) => (region[row] === name[row] ? name[row] : capitalised(region[row]));

// The clusters that a parcel follows, and those that it moves against.
const membershipsOf = (layer, row, rule) =>
  [1, -1].map((sign) => range(layer.names.length).filter((k) => layer.membership(k, row, rule) === sign));

function overlapInWords(data, layer, row, rule) {
  if (layer.isMissing(row)) return "It has no values, since it was dropped: see Data quality.";
  if (!layer.isLoading) return layer.title;
  const [along, against] = membershipsOf(layer, row, rule);
  const does = [
    along.length && `follows ${clustersInWords(along)}`,
    against.length && `moves against ${clustersInWords(against)}`,
  ].filter(Boolean);
  if (layer.pure[row]) return `It ${does[0]} alone. It is pure, so its loadings are fixed.`;
  const ends = ["low", "high"].map((end) => columnOf(data.tables.memberships, `effective_ci_${end}`)[row]);
  const isSure = layer.pureFrom === "loadings" && layer.id === "loadings" && Number.isFinite(ends[0]);
  const doubtful = layer.clustersOf(row, { ...rule, significance: "all" }).filter((k) => !layer.membership(k, row, rule));
  return (
    `It ${does.join(" and ") || "is clearly in no cluster"} (${layer.demand(layer.memberRule(rule))}). ` +
    (doubtful.length ? `The intervals leave ${clustersInWords(doubtful)} in doubt. ` : "") +
    `In effect it is in ${decimal(layer.effective(row), 1)} clusters` +
    (isSure ? ` (${layer.level} ${intervalText(...ends, 1)}).` : ".")
  );
}

function whisker(layer, k, row) {
  const x = (value) => `${50 + 44 * Math.max(-1.13, Math.min(1.13, value / layer.largest))}%`;
  const [value, low, high] = [layer.value, layer.low, layer.high].map((own) => own[k][row]);
  const colour = value > 0 ? "#b2182b" : value < 0 ? "#2166ac" : "#59636e";
  const line = { y1: "50%", y2: "50%", stroke: colour, "stroke-width": 2 };
  return svg(
    "svg",
    { "aria-hidden": true },
    svg("line", { x1: "50%", x2: "50%", y2: "100%", stroke: "#aab3bc" }),
    Number.isFinite(low) && svg("line", { x1: x(low), x2: x(high), ...line }),
    Number.isFinite(value) && svg("circle", { cx: x(value), cy: "50%", r: 3, fill: colour }),
  );
}

function valuesOfParcel(layer, row, state) {
  const { places, hasIntervals, hasTests } = layer;
  const heading = (text, kind) => html("th", { scope: "col", class: `n ${kind}` }, text);
  const cell = (text) => html("td", { class: "n" }, text);
  // The largest come first, since there may be twenty.
  const order = sortedByKey(range(layer.names.length), (k) => Math.abs(layer.value[k][row]), true);
  const rows = order.map((k) => {
    const name = layer.names[k];
    const [low, high, q] = [layer.low, layer.high, layer.q].map((own) => own[k][row]);
    const marks = [String(k + 1) === state.map && "current", layer.membership(k, row, state) && "counts"];
    return html(
      "tr",
      { class: marks.filter(Boolean).join(" ") },
      html("th", { scope: "row" }, layer.isSingle ? name : `${k + 1}. ${name}`),
      cell(decimal(layer.value[k][row], places)),
      hasIntervals && cell(Number.isNaN(low) ? layer.pure[row] ? "fixed" : "n/a" : intervalText(low, high, places)),
      hasTests && cell(Number.isNaN(q) ? "" : pValue(q)),
      html("td", { class: "whisker" }, whisker(layer, k, row)),
    );
  });
  const headings = html(
    "tr",
    {},
    html("th", { scope: "col" }, !layer.isSingle && "Cluster"),
    heading(layer.isLoading ? "Loading" : layer.isSingle ? "Value" : "Change", "value"),
    hasIntervals && heading(layer.level, places > 2 ? "interval small" : "interval"),
    hasTests && heading("q", "value"),
    html("td", { class: "whisker" }),
  );
  return html("table", {}, html("thead", {}, headings), html("tbody", {}, ...rows));
}

function describeParcel(data, layer, row, state, isShown) {
  const { index, name, region, network, side } = data.parcels;
  const facts = [
    `Index ${index[row]}`,
    region[row] === name[row] ? { L: "Left", R: "Right" }[side[row]] : name[row],
    network[row] && capitalised(network[row]),
    !isShown && "Not in these views",
  ];
  return [
    html("h3", {}, parcelTitle(data.parcels, row)),
    html("p", { class: "note" }, facts.filter(Boolean).join(" · ")),
    html("p", { class: "overlap" }, overlapInWords(data, layer, row, state)),
    ...(layer.isMissing(row) ? [] : [valuesOfParcel(layer, row, state)]),
  ];
}

class ParcelTable {
  constructor(table, parcels) {
    Object.assign(this, { table, parcels, rows: [] });
  }

  // Makes the cells of a layer. What depends on the controls is left to `update`.
  build(layer) {
    const { parcels, table } = this;
    const hasNetworks = parcels.network.some(Boolean);
    const heading = (text, kind, title) => {
      const button = html("button", { type: "button" }, text);
      return html("th", { scope: "col", class: kind, title }, button);
    };
    const number = (value, places) =>
      html("td", { class: "n", "data-v": Number.isNaN(value) ? undefined : value }, decimal(value, places));
    const leading = [
      heading("Parcel"),
      heading("Index", "n"),
      hasNetworks && heading("Network", "network"),
      layer.isLoading && heading(layer.hasIntervals ? "Clearly follows" : "Follows", "members"),
    ].filter(Boolean);
    this.first = leading.length;
    const isTentative = (name) => name.endsWith("(tentative)");
    const clusters = layer.names.map((name, k) => heading(layer.isSingle ? name : `${k + 1}${isTentative(name) ? "?" : ""}`, "n", name));
    this.hasTentative = layer.names.some(isTentative);
    table.tHead.replaceChildren(html("tr", {}, ...leading, ...clusters));
    table.style.setProperty("--columns", clusters.length + 7);
    this.rows = parcels.name.map((name, row) => {
      const region = parcels.region[row] !== name && capitalised(parcels.region[row]);
      return html(
        "tr",
        { tabindex: -1, "data-row": row },
        html("th", { scope: "row" }, region || name, region && html("small", {}, name)),
        number(parcels.index[row], 0),
        hasNetworks && html("td", { class: "network" }, capitalised(parcels.network[row] ?? "")),
        layer.isLoading && html("td", { class: "members" }),
        ...layer.value.map((values) => number(values[row], layer.places)),
      );
    });
    table.tBodies[0].replaceChildren(...this.rows);
  }

  update(layer, state, found) {
    const mostQ = Number(state.significance) || 0.05;
    Array.from(this.table.tHead.rows[0].cells).forEach((heading, at) => {
      heading.classList.toggle("current", at >= this.first && String(at - this.first + 1) === state.map);
    });
    this.rows.forEach((element, row) => {
      const clusters = layer.clustersOf(row, state);
      element.classList.toggle("unmatched", Boolean(found) && !found.has(row));
      if (layer.isLoading) {
        const [along, against] = membershipsOf(layer, row, state);
        const parts = [numbered(along), against.length && `against ${numbered(against)}`].filter(Boolean);
        element.cells[this.first - 1].textContent = parts.join("; ") + (layer.pure[row] ? " (pure)" : "");
      }
      layer.value.forEach((values, k) => {
        const isTinted = clusters.includes(k) && layer.demand(state);
        const tint = isTinted ? (values[row] > 0 ? " up" : " down") : "";
        element.cells[this.first + k].className = `n${tint}${layer.q[k][row] <= mostQ ? " sig" : ""}`;
      });
    });
    return [
      `${layer.title}, unthresholded${layer.isSingle ? "" : ", with a column for each cluster"}.`,
      this.hasTentative && "A question mark: tentative.",
      layer.demand(state) && `Tinted: ${layer.demand(state)}.`,
      layer.hasTests && `Bold: q ≤ ${mostQ}, where q is p corrected for the number of tests.`,
    ].filter(Boolean).join(" ");
  }

  // The rows that the search leaves, in the order in which they stand.
  shown() {
    return shownRows(this.table);
  }

  // One row takes the Tab key, and the arrow keys reach the rest.
  mark(pointed, selected) {
    const shown = this.shown();
    const stop = shown.includes(selected) ? selected : shown[0];
    for (const element of $$(".pointed, [aria-current], [tabindex='0']", this.table)) {
      element.classList.remove("pointed");
      element.removeAttribute("aria-current");
      element.tabIndex = -1;
    }
    this.rows[pointed]?.classList.add("pointed");
    this.rows[selected]?.setAttribute("aria-current", "true");
    this.rows[stop]?.setAttribute("tabindex", 0);
  }

  // Scrolls the table, and never the page.
  reveal(row) {
    const [box, element] = [this.table.parentElement, this.rows[row]];
    if (!element?.offsetHeight) return;
    const highest = element.offsetTop - this.table.tHead.offsetHeight;
    const lowest = element.offsetTop + element.offsetHeight - box.clientHeight;
    if (box.scrollTop > highest || box.scrollTop < lowest) box.scrollTop = highest;
  }
}
