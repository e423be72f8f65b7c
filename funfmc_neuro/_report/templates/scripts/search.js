// Finding parcels by plain words, sides, indices and clusters.

const SIDE_WORDS = new Map(Object.entries({ left: "L", l: "L", lh: "L", right: "R", r: "R", rh: "R" }));
const FILLER = new Set(["the", "in", "of", "and", "hemisphere", "network", "parcel", "parcels", "index"]);

const folded = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();
const searchWords = (text) => folded(text).split(/[\s,]+/).filter(Boolean);
const pieces = (text) => text.split(/[^\p{L}\p{N}]+/u);

// One letter, as in "default a", must stand alone.
const hasWord = (text, word) => (/^[a-z]$/.test(word) ? pieces(text).includes(word) : text.includes(word));

// "12" and "10-20" are indices, and "cluster 3" is its members.
function readQuery(text) {
  const query = { words: [], sides: [], spans: [], clusters: [] };
  for (const word of searchWords(text.replace(/\bcluster\s*(\d+)\b/gi, (_, number) => {
    query.clusters.push(Number(number));
    return " ";
  }))) {
    const span = /^#?(\d+)(?:[-–](\d+))?$/.exec(word);
    if (span) query.spans.push([Number(span[1]), Number(span[2] ?? span[1])]);
    else if (SIDE_WORDS.has(word)) query.sides.push(word);
    else if (!FILLER.has(word)) query.words.push(word);
  }
  return query;
}

// Gives the rows that meet every part of the search, or null if it asks for nothing.
function findParcels(text, parcels, layer, rule) {
  const { words, sides, spans, clusters } = readQuery(text);
  if (!(words.length + sides.length + spans.length + clusters.length)) return null;
  const meets = (row) => {
    const known = [parcels.name, parcels.region, parcels.network, parcels.networkCode];
    const about = folded(known.map((column) => column[row] ?? "").join(" "));
    const isOnSide = (word) =>
      parcels.side[row] ? parcels.side[row] === SIDE_WORDS.get(word) : pieces(about).includes(word);
    // Beside words, a number may also be part of a name, as in "TempPar 2".
    const inName = words.length ? pieces(parcels.name[row]).filter(Boolean).map(Number) : [];
    const isWithin = ([from, to]) => [parcels.index[row], ...inName].some((own) => own >= from && own <= to);
    const isPure = clusters.length ? clusters.includes(layer.pure[row]) : layer.pure[row] > 0;
    return (
      words.every((word) => hasWord(about, word) || (word === "pure" && isPure)) &&
      (!sides.length || sides.some(isOnSide)) &&
      (!spans.length || spans.some(isWithin)) &&
      clusters.every((number) => layer.names[number - 1] && layer.passes(number - 1, row, rule))
    );
  };
  return new Set(range(parcels.name.length).filter(meets));
}
