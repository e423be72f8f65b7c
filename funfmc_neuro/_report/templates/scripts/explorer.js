// The controls, the brain, the panel, the search and the table, which all show one state.

const STEPS = { ArrowDown: 1, ArrowRight: 1, ArrowUp: -1, ArrowLeft: -1, Home: -Infinity, End: Infinity };
const PARCEL_COLUMNS = ["index", "name", "hemisphere", "network", "region"];
const POINTED_COLOUR = "#00c853";
const SELECTED_COLOUR = "#ffd600";

class Explorer {
  constructor(data, brain, layerOf) {
    Object.assign(this, { data, brain, layerOf, pointed: null, form: $("#controls") });
    this.fitted = layerOf("loadings").names.length;
    this.table = new ParcelTable($("#parcel-table"), data.parcels);
    this.painting = brain.newCanvas();
    this.canvas = filled(brain.newCanvas(), { tabindex: 0, role: "application" }, []);
    this.title = html("span");
    this.key = html("div");
    const save = saveButton("PNG", "this map", () => this.savePicture());
    $("#brain").append(html("figcaption", {}, this.title, save), brain.frame(this.canvas), this.key);

    const { layer, k } = this.form.elements;
    layer.append(new Option("Loadings", "loadings"), ...data.layers.map((own) => new Option(own.title, own.id)));
    const counts = data.resolutions.map(({ names }) => names.length);
    k.append(...counts.map((own) => new Option(own === this.fitted ? `${own} (fitted)` : own, own)));
    for (const select of [layer, k]) select.parentElement.hidden = select.length < 2;
    if (!data.parcels.region.some((region) => region.includes("precuneus"))) {
      $("#search").placeholder = "A name, an index, or “cluster 2”";
    }

    this.listen();
    this.state = {
      layer: "loadings",
      k: this.fitted,
      map: "1",
      threshold: data.threshold,
      significance: "all",
      search: "",
      selected: null,
    };
    // The file may have been written again since, for another fit.
    this.identity = JSON.stringify([data.credit, data.parcels.name.length, counts, data.layers.map(({ id }) => id), data.threshold]);
    this.change(memory.identity === this.identity ? memory.explorer : {});
    this.table.reveal(this.state.selected);
  }

  listen() {
    const { canvas, form } = this;
    const body = this.table.table.tBodies[0];
    form.addEventListener("submit", (event) => event.preventDefault());
    form.elements.threshold.addEventListener("input", ({ target }) => {
      this.change({ threshold: Number(target.valueAsNumber.toFixed(2)) });
    });
    $("#save-values").addEventListener("click", () => this.saveValues());
    $("#save-tests").addEventListener("click", () => this.saveTests());
    form.addEventListener("change", ({ target: { name, value } }) => {
      if (name === "k") this.moveTo("loadings", Number(value));
      else if (name === "layer") this.moveTo(value, this.fitted);
      else if (name !== "threshold") this.change({ [name]: value });
    });
    $("#search").addEventListener("input", ({ target }) => {
      this.change({ search: target.value });
      if (this.found?.size === 1) this.select([...this.found][0]);
    });
    $("#search").addEventListener("keydown", (event) => {
      const [first] = this.table.shown();
      if (!["Enter", "ArrowDown"].includes(event.key) || first === undefined) return;
      event.preventDefault();
      this.select(first);
      this.table.rows[first].focus();
    });

    const rowOf = ({ target }) => Number(target.closest("tr")?.dataset.row ?? -1);
    const inTable = (event) => (rowOf(event) < 0 ? null : rowOf(event));
    const onBrain = (event) => this.brain.parcelAt(canvas, event);
    for (const [element, parcelOf] of [[canvas, onBrain], [body, inTable]]) {
      element.addEventListener("pointermove", (event) => {
        if (event.pointerType !== "touch") this.point(parcelOf(event));
      });
      element.addEventListener("pointerleave", () => this.point(null));
      element.addEventListener("click", (event) => this.select(parcelOf(event)));
      element.addEventListener("keydown", (event) => this.press(event, inTable(event)));
    }
  }

  // `focused` is the row of the table that has the keyboard, if one has.
  press(event, focused) {
    const shown = this.table.shown();
    const isSideways = focused !== null && /Left|Right/.test(event.key); // which scrolls the table
    if (event.altKey || event.ctrlKey || event.metaKey || isSideways) return;
    if (event.key === "Escape") this.select(null);
    else if (focused !== null && ["Enter", " "].includes(event.key)) this.select(focused);
    else if (event.key in STEPS && shown.length) {
      const at = shown.indexOf(focused ?? this.state.selected) + STEPS[event.key];
      this.select(shown[Math.max(0, Math.min(shown.length - 1, at))]);
      if (focused !== null) this.table.rows[this.state.selected].focus();
    } else return;
    event.preventDefault();
  }

  open(changes) {
    goTo("parcels", () => this.change({ k: this.fitted, search: "", ...changes }));
    this.table.reveal(this.state.selected);
  }

  link(text, changes) {
    const link = html("a", { href: "#parcels", title: "Show it on the brain" }, text);
    link.addEventListener("click", (event) => {
      event.preventDefault();
      this.open(changes);
    });
    return link;
  }

  // Another K has its own numbers, so the map, and any cluster in the search, go to their closest match.
  moveTo(layer, k) {
    const { state } = this;
    if (k === state.k) return this.change({ layer });
    const [from, to] = [state.k, k].map((own) => this.layerOf("loadings", own));
    const followed = (number) => from.names[number - 1] && follow(from, number - 1, to);
    const renumbered = (number) => (followed(number) ? String(followed(number).match + 1) : number);
    const search = state.search.replace(/(?<=\bcluster\s*)\d+/gi, renumbered);
    this.change({ layer, k, search, map: renumbered(state.map) }, followed(state.map)?.story);
  }

  savePicture() {
    const { selected, search } = this.state;
    const chosen = selected !== null && this.brain.outline(selected) && parcelTitle(this.data.parcels, selected);
    const outlined = chosen && { text: `Selected: ${chosen}`, colour: SELECTED_COLOUR, edged: true };
    const key = { ...this.map.key, swatches: [...this.map.key.swatches, outlined].filter(Boolean) };
    this.point(null);
    const name = fileName(this.map.file, search, chosen ? this.data.parcels.name[selected] : "");
    savePicture(this.brain, [{ ...this.map, key, painting: this.canvas }], this.data.credit, name);
  }

  saveValues() {
    const { layer } = this;
    const labels = this.data.tables.memberships.filter(({ name }) => PARCEL_COLUMNS.includes(name));
    const pure = layer.pure.length ? [{ name: "pure", values: layer.pure }] : [];
    const clusters = layer.value.map((values, k) => ({ name: layer.isSingle ? layer.column : `cluster_${k + 1}`, values: Float32Array.from(values) }));
    saveTsv(fileName(layer.stem(), this.state.search), [...labels, ...pure, ...clusters], this.table.shown());
  }

  saveTests() {
    const { table, rows } = this.layer.tests;
    const places = new Map(this.table.shown().map((row, at) => [this.data.parcels.index[row], at]));
    const index = columnOf(table, "index");
    const shown = sortedByKey(rows.filter((row) => places.has(index[row])), (row) => places.get(index[row]), false);
    saveTsv(fileName(this.layer.stem(), this.state.search, "tests"), table, shown);
  }

  point(row) {
    if (row === this.pointed) return;
    this.pointed = row;
    this.showParcel();
  }

  select(row) {
    // A parcel that is chosen on the brain must have a row to go to.
    if (row !== null && this.found && !this.found.has(row)) this.change({ search: "" });
    [this.state.selected, this.pointed] = [row, null];
    remember({ explorer: this.state });
    this.showParcel();
    this.table.reveal(row);
    $("#spoken").textContent = $$("#panel > :is(h3, p)").map((part) => part.textContent).join(". ");
  }

  // `story` tells how the map came from another.
  change(changes, story = "") {
    const state = Object.assign(this.state, changes);
    const layer = this.layerOf(state.layer, state.k);
    if (layer !== this.layer) this.take(layer);
    if (!$$("option", this.form.elements.map).some(({ value }) => value === state.map)) state.map = "1";
    remember({ explorer: state, identity: this.identity });
    // The state keeps what was asked for, though this layer may have no tests to judge it by.
    const view = (this.view = { ...state, ...layer.ruleFor(state) });

    const { found, notes } = findParcels(state.search, this.data.parcels, layer, view);
    this.found = found;
    if (this.found && !this.found.has(state.selected)) state.selected = null;
    this.showControls(story, notes);
    this.map = layer.map(state.map, view);
    this.brain.paint(this.map, this.found, this.painting);
    this.title.textContent = this.map.title;
    this.canvas.setAttribute("aria-label", `${this.map.title}. The arrow keys move between parcels.`);
    const edged = { text: `Found by “${state.search.trim()}”`, colour: "#fff", edged: true };
    if (found) this.map.key.swatches = [edged, ...this.map.key.swatches.filter((own) => !own.edged)];
    this.key.replaceChildren(drawKey(this.map.key));
    $("#table-note").textContent = this.table.update(layer, view, found);
    this.showParcel();
  }

  take(layer) {
    this.layer = layer;
    const maps = [...layer.names.map((_, k) => String(k + 1)), ...(layer.isLoading ? Object.keys(OVERLAP_MAPS) : [])];
    this.form.elements.map.replaceChildren(...maps.map((map) => new Option(layer.mapTitle(map), map)));
    this.table.build(layer);
  }

  showControls(story, notes) {
    const { view: state, layer, found } = this;
    const { significance, threshold } = this.form.elements;
    // A regression may have had a level of its own.
    if (!$$("option", significance).some(({ value }) => value === state.significance)) {
      significance.append(new Option(`Significant: q ≤ ${state.significance}`, state.significance));
    }
    for (const control of this.form.elements) if (control.name) control.value = state[control.name];
    for (const option of significance.options) {
      option.disabled = option.value !== "all" && !(option.value === "clear" ? layer.hasIntervals : layer.hasTests);
    }
    significance.disabled = !layer.hasIntervals;
    threshold.disabled = !layer.isLoading;
    $("#threshold-value").value = layer.isLoading ? `${layer.isSigned ? "±" : ""}${state.threshold}` : "(none)";
    if ($("#search").value !== state.search) $("#search").value = state.search;
    $("#matches").value = found ? [`${found.size} of ${layer.value[0].length} parcels`, ...notes].join(". ") : "";
    $("#save-tests").hidden = !layer.tests;

    const elsewhere =
      state.k !== this.fitted &&
      `The rest of this report is about K = ${this.fitted}.` +
        (layer.hasIntervals ? "" : ` This page has no intervals or tests for K = ${state.k}.`);
    const note = [story, elsewhere, layer.caveat].filter(Boolean).join(" ");
    Object.assign($("#layer-note"), { textContent: note, hidden: !note });
  }

  showParcel() {
    const { brain, canvas, pointed } = this;
    const { selected } = this.state;
    const pen = canvas.getContext("2d");
    pen.clearRect(0, 0, canvas.width, canvas.height);
    pen.drawImage(this.painting, 0, 0);
    for (const [row, colour] of [[pointed, POINTED_COLOUR], [selected, SELECTED_COLOUR]]) {
      const outline = row !== null && brain.outline(row);
      if (!outline) continue;
      Object.assign(pen, { strokeStyle: "#000", lineWidth: 12 }).stroke(outline);
      Object.assign(pen, { strokeStyle: colour, lineWidth: 4 }).stroke(outline);
    }
    this.table.mark(pointed, selected);
    const row = pointed ?? selected;
    const invitation = "Point at a parcel on the map or in the table, or search for one. Select it to keep it here.";
    $("#panel").replaceChildren(
      ...(row === null
        ? [html("p", { class: "note" }, invitation)]
        : describeParcel(this.data, this.layer, row, this.view, Boolean(brain.outline(row)))),
    );
  }
}
