// A layer has a value for each parcel and cluster, and a map is one picture's worth of it.

const OVERLAP_MAPS = {
  count: "Overlap: number of clusters",
  effective: "Overlap: effective number of clusters",
};

class Layer {
  constructor(data, about, names) {
    Object.assign(this, { caveat: "", level: "", isLoading: true, tests: null }, about, { data, names });
    const blank = () => names.map(() => new Float64Array(data.parcels.name.length).fill(NaN));
    [this.value, this.low, this.high, this.q] = [blank(), blank(), blank(), blank()];
    this.pure = columnOf(data.tables[about.pureFrom], "pure") ?? [];
  }

  // From a table with a column for each cluster.
  readWide(table) {
    this.value = this.names.map((_, k) => columnOf(table, `cluster_${k + 1}`));
    return this.measured();
  }

  // From a table with a row for each parcel and cluster.
  readLong(table, column, [start, stop] = [0, table[0].values.length]) {
    this.tests = { table, rows: range(stop - start).map((at) => start + at) };
    const rows = new Map(this.data.parcels.index.map((index, row) => [index, row]));
    const [index, cluster] = [columnOf(table, "index"), columnOf(table, "cluster")];
    const sources = { value: column, low: "ci_low", high: "ci_high", q: "q" };
    for (const [field, name] of Object.entries(sources)) {
      const values = columnOf(table, name);
      for (let at = start; values && at < stop; at++) {
        this[field][cluster ? cluster[at] - 1 : 0][rows.get(index[at])] = values[at];
      }
    }
    this.hasIntervals = true;
    this.hasTests = Boolean(columnOf(table, "q"));
    return this.measured();
  }

  measured() {
    const larger = (most, value) => Math.max(most, Math.abs(value) || 0);
    this.largest = Math.max(...this.value.map((values) => values.reduce(larger, 0))) || 1;
    this.places = this.isLoading ? 2 : placesFor(this.largest);
    this.isSigned = !(this.isLoading || this.isSingle) || this.value.some((values) => values.some((value) => value < 0));
    return this;
  }

  isMissing(row) {
    return Number.isNaN(this.value[0][row]) && !this.pure[row];
  }

  // Whether a value counts, at this threshold and significance. A pure parcel has no test to fail.
  passes(k, row, { threshold, significance }) {
    const least = this.isLoading ? threshold : 0;
    if (!(Math.abs(this.value[k][row]) > least)) return false;
    if (significance === "all" || this.pure[row] === k + 1) return true;
    if (significance === "clear") return this.low[k][row] > least || this.high[k][row] < -least;
    return this.q[k][row] <= Number(significance);
  }

  // What was asked for, as far as this layer can judge it.
  ruleFor({ threshold, significance }) {
    const canJudge = significance === "clear" ? this.hasIntervals : this.hasTests;
    return { threshold, significance: canJudge ? significance : "all" };
  }

  // The one account of who belongs where: by the intervals, if there are any. An effect has no members.
  memberRule(rule) {
    return this.isLoading ? this.ruleFor({ ...rule, significance: "clear" }) : rule;
  }

  // 1 for a parcel that follows the cluster, −1 for one that moves against it, and otherwise 0.
  membership(k, row, rule) {
    return this.passes(k, row, this.memberRule(rule)) ? Math.sign(this.value[k][row]) : 0;
  }

  clustersOf(row, rule) {
    return range(this.names.length).filter((k) => this.passes(k, row, rule));
  }

  effective(row) {
    const sum = (power) => this.value.reduce((total, values) => total + values[row] ** power, 0);
    return sum(2) ** 2 / sum(4);
  }

  // What a value must be to count, in words.
  demand({ threshold, significance }) {
    const beyond = this.isLoading ? `${this.isSigned ? "beyond ±" : "above "}${threshold}` : "away from zero";
    if (significance === "clear") return `whole ${this.level} ${beyond}`;
    const test = significance !== "all" && `q ≤ ${significance}`;
    return [this.isLoading && beyond, test].filter(Boolean).join(" and ");
  }

  // How the names of its files begin.
  stem() {
    return this.isSingle ? this.file : fileName(this.prefix ?? "", this.title, `k${this.names.length}`);
  }

  mapTitle(map) {
    if (this.isSingle) return this.title;
    return OVERLAP_MAPS[map] ?? `Cluster ${map}: ${this.names[map - 1]}`;
  }

  // Each parcel's colour, whether it is edged in black, and the key that explains them.
  map(map, rule) {
    const { colours, ramps, hasWall, hasTissue, kind } = this.data.brain;
    const rows = range(this.value[0].length);
    const { key, colourOf } = OVERLAP_MAPS[map]
      ? this.overlapScale(map, rule, ramps.sequential, colours.blank)
      : this.clusterScale(map - 1, rule, this.isSigned ? ramps.diverging : ramps.positive, colours.blank);
    const edged = rows.map((row) => this.pure[row] === Number(map));
    const grey = [hasWall && "medial wall", rows.some((row) => this.isMissing(row)) && "no value"];
    const greyText = capitalised(grey.filter(Boolean).join(", or "));
    const demand = this.demand(rule);
    key.swatches = [
      edged.includes(true) && { text: "Pure parcel", colour: kind === "table" ? "#000000" : colours.blank, edged: true },
      demand && !OVERLAP_MAPS[map] && { text: `Coloured only if ${demand}`, colour: colours.blank },
      greyText && { text: greyText, colour: colours.noValue },
      hasTissue && { text: "Other brain", colour: colours.tissue },
    ].filter(Boolean);
    return {
      title: this.mapTitle(map) + (this.isLoading || this.isSingle ? "" : ` · ${this.title}`),
      heading: this.isSingle ? this.title : `${this.isLoading ? this.title : this.measure}, at K = ${this.names.length}`,
      file: fileName(this.stem(), this.isSingle ? "" : OVERLAP_MAPS[map] ? map : `cluster-${map}`),
      caveat: rule.significance === "all" ? "" : this.caveat,
      colours: rows.map((row) => (this.isMissing(row) ? colours.noValue : colourOf(row))),
      edged,
      key,
    };
  }

  // Loadings share one scale. An effect's ends at the largest value that its map shows.
  clusterScale(k, rule, ramp, blank) {
    const shown = this.value[k].filter((_, row) => this.passes(k, row, rule));
    const largest = this.isLoading || !shown.length ? this.largest : Math.max(...shown.map(Math.abs));
    const least = this.isSigned ? -largest : 0;
    const shade = (value) => pick(ramp, (value - least) / (largest - least));
    const isFaint = (value) => (this.isLoading && Math.abs(value) <= rule.threshold) || (value < 0 && !this.isSigned);
    const along = ramp.map((_, at) => least + ((largest - least) * (at + 0.5)) / ramp.length);
    const end = (value) => decimal(value, this.isLoading ? 2 : placesFor(largest));
    return {
      colourOf: (row) => (this.passes(k, row, rule) && !isFaint(this.value[k][row]) ? shade(this.value[k][row]) : blank),
      key: {
        label: this.measure,
        colours: along.map((value) => (isFaint(value) ? blank : shade(value))),
        ticks: [...(this.isSigned ? [end(least)] : []), "0", end(largest)],
      },
    };
  }

  overlapScale(map, rule, ramp, blank) {
    const measure = (row) => (map === "count" ? membershipsOf(this, row, rule)[0].length : this.effective(row));
    const values = range(this.value[0].length).map(measure);
    const top = Math.ceil(values.reduce((most, value) => Math.max(most, value || 0), 2));
    const shade = (value) => (value ? pick(ramp, (value - 1) / (top - 1)) : blank);
    const steps = range(top + 1);
    const key =
      map === "count"
        ? {
            label: this.hasIntervals ? "Clusters clearly followed" : `Loadings above ${rule.threshold}`,
            colours: steps.map(shade),
            ticks: steps.map((step) => (step % Math.ceil(top / 10) ? "" : String(step))),
            stepped: true,
          }
        : { label: "Effective number of clusters", colours: ramp, ticks: ["1", String(top)] };
    return { key, colourOf: (row) => shade(values[row]) };
  }
}

const pick = (ramp, share) => ramp[Math.max(0, Math.min(ramp.length - 1, Math.floor(share * ramp.length)))];

// Gives a function that finds a layer by its id and number of clusters, and makes each once.
function layersOf(data) {
  const fitted = data.resolutions.find(({ file }) => file === "loadings");
  const loadings = { id: "loadings", title: "Loadings", measure: "Loading" };
  const make = (id, k) => {
    if (id === "loadings") {
      const { file, tests, names, caveat } = data.resolutions.find((own) => own.names.length === k);
      const about = { ...loadings, pureFrom: file, level: data.level, caveat };
      const layer = new Layer(data, about, names).readWide(data.tables[file]);
      return data.tables[tests] ? layer.readLong(data.tables[tests], "loading") : layer;
    }
    const about = data.layers.find((own) => own.id === id);
    const isLoading = about.column === "loading";
    const own = isLoading ? { pureFrom: "loadings" } : { prefix: about.file.split("_")[0] };
    const isSingle = !columnOf(data.tables[about.file], "cluster"); // with one value for each parcel
    const layer = new Layer(data, { ...about, ...own, isLoading, isSingle }, isSingle ? [about.measure] : fitted.names);
    return layer.readLong(data.tables[about.file], about.column, about.rows);
  };
  const made = {};
  return (id, k = fitted.names.length) => (made[`${id} ${k}`] ??= make(id, k));
}
