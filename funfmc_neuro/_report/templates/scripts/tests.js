// A table of tests. It shows the strongest few, and is searched, sorted and saved over all its rows.

const [FEWEST_TESTS, TESTS_AT_A_TIME] = [10, 50];

class TestTable {
  constructor(element, data, explorer) {
    Object.assign(this, data.tests[element.id], { element, data, explorer });
    this.source = data.tables[this.file];
    const [start, stop] = this.rows ?? [0, this.source[0].values.length];
    this.all = range(stop - start).map((at) => start + at);
    this.parcelRows = new Map(data.parcels.index.map((index, row) => [index, row]));
    this.columns = [...this.namingColumns(), ...this.valueColumns()].filter(Boolean);
    const p = columnOf(this.source, "p");
    this.order = sortedByKey(this.all, (row) => p[row], false);

    const holder = element.closest("details");
    [this.input, this.matches, this.more] = ["input", "output", ".more-rows"].map((own) => $(own, holder));
    const heading = ({ title, isNumber }) =>
      html("th", { scope: "col", class: isNumber ? "n" : undefined }, html("button", { type: "button" }, title));
    element.tHead.append(html("tr", {}, ...this.columns.map(heading)));
    element.style.setProperty("--columns", this.columns.length);
    element.tHead.addEventListener("click", ({ target }) => target.closest("th") && this.sort(target.closest("th")));
    this.more.addEventListener("click", () => this.show(this.limit + 4 * TESTS_AT_A_TIME));
    $("[data-save]", holder).addEventListener("click", () => {
      saveTsv(fileName(this.file.split("_")[0], this.title, this.input.value), this.source, this.matching);
    });
    const nFound = this.all.filter((row) => this.isSignificant(row)).length;
    $("summary .note", holder).textContent = `${grouped(nFound)} of ${grouped(this.all.length)} significant`;
    holder.classList.toggle("long-list", !nFound);
    watchSearch(this.input, () => this.search());
  }

  cell(name, row) {
    return cellOf(this.source, name, row);
  }

  namingColumns() {
    const { parcels } = this.data;
    const has = (name) => Boolean(columnOf(this.source, name));
    const { names } = this.explorer.layerOf("loadings");
    const cluster = (name, row) => `${this.cell(name, row)}. ${names[this.cell(name, row) - 1]}`;
    const parcel = (row) => this.parcelRows.get(this.cell("index", row));
    const side = (row) => ({ L: "left ", R: "right " })[this.cell("hemisphere", row)] ?? "";
    const pair = (row) => [...new Set([cluster("cluster_a", row), cluster("cluster_b", row)])].join(" with ");
    return [
      has("index") && {
        title: "Parcel",
        text: (row) => parcelTitle(parcels, parcel(row)),
        aside: (row) => parcels.region[parcel(row)] !== parcels.name[parcel(row)] && parcels.name[parcel(row)],
        unseen: (row) => parcels.network[parcel(row)],
      },
      has("cluster") && { title: "Cluster", text: (row) => cluster("cluster", row) },
      has("cluster_a") && { title: "Clusters", text: pair },
      has("network_name") && { title: "Network", text: (row) => capitalised(side(row) + this.cell("network_name", row)) },
      ...Object.entries(this.words ?? {}).map(([title, name]) => ({ title, text: (row) => this.cell(name, row) })),
    ];
  }

  valueColumns() {
    const numbers = (title, name, write) => {
      const values = columnOf(this.source, name);
      const largest = this.all.reduce((most, row) => Math.max(most, Math.abs(values?.[row]) || 0), 0);
      const places = placesFor(largest || 1);
      const text = (row) => write(values[row], places, row);
      return this.all.some((row) => Number.isFinite(values?.[row])) && { title, isNumber: true, key: (row) => values[row], text };
    };
    const interval = (low, places, row) => intervalText(low, this.cell("ci_high", row), places);
    const verdict = (row) => (Number.isNaN(this.cell("p", row)) ? "Not tested" : this.isSignificant(row) ? "Yes" : "No");
    return [
      ...Object.entries(this.numbers).map(([title, name]) => numbers(title, name, decimal)),
      numbers(capitalised(this.level), "ci_low", interval),
      numbers("Effect size (partial r)", "effect_size", decimal),
      numbers("p", "p", pValue),
      numbers("q", "q", pValue),
      { title: "Significant", text: verdict, style: (row) => this.isSignificant(row) && "good" },
    ];
  }

  isSignificant(row) {
    return this.cell("significant", row) === "True";
  }

  sort(heading) {
    const { key, text } = this.columns[heading.cellIndex];
    this.order = sortedByKey(this.order, key ?? text, turnSorting(heading));
    this.search(this.limit);
  }

  search(limit) {
    const query = this.input.value.trim();
    const named = this.columns.filter(({ isNumber }) => !isNumber).slice(0, -1);
    const fields = (row) => named.flatMap(({ text, aside, unseen }) => [text(row), aside?.(row), unseen?.(row)]);
    const found = query && findTexts(query, (this.texts ??= this.all.map((row) => searchable(...fields(row)))));
    this.matching = query ? this.order.filter((row) => found.has(row - this.all[0])) : this.order;
    this.nSignificant = this.matching.filter((row) => this.isSignificant(row)).length;
    const isShort = query || this.all.length <= TESTS_AT_A_TIME / 2;
    this.show(limit ?? (isShort ? TESTS_AT_A_TIME : Math.min(TESTS_AT_A_TIME, Math.max(FEWEST_TESTS, this.nSignificant))));
  }

  show(limit) {
    const { matching, all } = this;
    this.limit = limit;
    this.element.tBodies[0].replaceChildren(...matching.slice(0, limit).map((row) => this.drawRow(row)));
    const found = `${grouped(matching.length)} of ${grouped(all.length)} rows, ${grouped(this.nSignificant)} significant`;
    this.matches.value = this.input.value.trim() && found;
    this.more.hidden = matching.length <= limit;
    this.more.textContent = `${grouped(limit)} of ${grouped(matching.length)} rows are shown. Show more`;
  }

  drawRow(row) {
    const place = this.placeOf(row);
    const cells = this.columns.map(({ text, aside, isNumber, style }, at) => {
      if (at) return html("td", { class: (isNumber && "n") || style?.(row) || undefined }, text(row));
      const name = place ? this.explorer.link(text(row), place) : text(row);
      return html("th", { scope: "row" }, name, aside?.(row) && html("small", {}, aside(row)));
    });
    return html("tr", {}, ...cells);
  }

  // Where the explorer shows a row, if it can.
  placeOf(row) {
    const agrees = ({ file, rows: [first] }) =>
      file === this.maps &&
      ["term", "level"].every((name) => !columnOf(this.source, name) || cellOf(this.data.tables[file], name, first) === this.cell(name, row));
    const layer = this.maps === "loadings" ? { id: "loadings" } : this.data.layers.find(agrees);
    if (!layer) return null;
    const side = { L: "left", R: "right" }[this.cell("hemisphere", row)] ?? "";
    return {
      layer: layer.id,
      map: String(this.cell("cluster", row) ?? 1),
      significance: "all",
      selected: this.parcelRows.get(this.cell("index", row)) ?? null,
      search: columnOf(this.source, "network_name") ? `${side} ${this.cell("network_name", row)}`.trim() : "",
    };
  }
}
