// Following clusters from one number of them to another.

const BRANCH_HEIGHT = 22;
const LINK_WIDTH = 48;

function cosine(first, second) {
  const product = (a, b) => a.reduce((sum, value, row) => sum + (value * b[row] || 0), 0);
  return product(first, second) / Math.sqrt(product(first, first) * product(second, second));
}

// Finds what cluster `k` of one layer is in another, and says so.
function follow(from, k, to) {
  const cosines = from.value.map((own) => to.value.map((other) => cosine(own, other)));
  const closest = (values) => values.map(Math.abs).indexOf(Math.max(...values.map(Math.abs)));
  const named = (layer, at) => `cluster ${at + 1} (${layer.names[at]})`;
  const match = closest(cosines[k]);
  const parts = range(to.names.length).filter((j) => j !== match && closest(cosines.map((own) => own[j])) === k);
  const story =
    `${capitalised(named(from, k))} at K = ${from.names.length} is most like ${named(to, match)} here, ` +
    `with a cosine of ${decimal(cosines[k][match])}${cosines[k][match] < 0 ? ", so its sign is flipped" : ""}.` +
    (parts.length ? ` It is also the closest to ${parts.map((j) => named(to, j)).join(" and ")}.` : "");
  return { match, story };
}

// A column of clusters for each K, joined where one is the other's closest match.
function setUpTree(tree, data, explorer) {
  const table = data.tables.resolutions;
  const links = range(table[0].values.length).map((row) => {
    const [k, from, to, value] = ["next_n_clusters", "cluster", "next_cluster", "cosine"].map((name) => cellOf(table, name, row));
    return { k, from: from - 1, to: to - 1, value };
  });
  const height = BRANCH_HEIGHT * data.resolutions.at(-1).names.length;
  let before = []; // where each cluster of the coarser K stands
  for (const { names } of data.resolutions) {
    const k = names.length;
    const own = links.filter((link) => link.k === k);
    // Each stands level with what it is most like, so that few lines cross.
    const closest = sortedByKey(own, ({ value }) => Math.abs(value), true);
    const order = sortedByKey(range(k), (at) => before[closest.find(({ to }) => to === at)?.from] ?? at, false);
    const places = range(k).map((at) => ((order.indexOf(at) + 0.5) * height) / k);
    const line = ({ from, to, value }) => {
      const [start, end, bend] = [before[from], places[to], LINK_WIDTH / 2];
      const style = { "stroke-width": 0.5 + 3 * value ** 2, "stroke-dasharray": value < 0 ? "4 3" : undefined };
      const d = `M0,${start}C${bend},${start} ${bend},${end} ${LINK_WIDTH},${end}`;
      return svg("path", { d, ...style }, svg("title", {}, `Cosine ${decimal(value)}`));
    };
    if (own.length) tree.append(svg("svg", { width: LINK_WIDTH, height, "aria-hidden": true }, ...own.map(line)));
    const branch = (at) => explorer.link(`${at + 1}. ${names[at]}`, { layer: "loadings", k, map: String(at + 1) });
    const column = html("div", { style: `height: ${height}px` }, ...order.map(branch));
    tree.append(html("div", {}, html("strong", {}, `K = ${k}`), column));
    before = places;
  }
}
