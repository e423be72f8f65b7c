// Finding parcels and rows by everyday words, sides, indices and clusters.

const SIDE_WORDS = new Map(Object.entries({ left: "L", l: "L", lh: "L", right: "R", r: "R", rh: "R" }));
const FILLER = new Set(["the", "in", "of", "and", "hemisphere", "network", "parcel", "parcels", "index", "area", "lobe"]);

// What researchers type, then the atlases' words for it, and then any wider place that holds it.
const EVERYDAY = [
  ["dmn|default[ -]?mode", "default"],
  ["fronto[ -]?parietal|fpn|fpcn|cen|ecn|(?:central )?executive(?: control)?", "control|frontoparietal"],
  ["sensori[ -]?motor|somato[ -]motor|smn", "somatomotor"],
  ["dan", "dorsal attention"],
  ["van|sn|cingulo[ -]?opercular", "salience|ventral attention|cingulo opercular"],
  ["m1|primary motor", "precentral|central cortex|somatomotor cortex", "somatomotor"],
  ["s1|primary somatosensory", "postcentral|central cortex|somatomotor cortex", "somatomotor"],
  ["motor", "somatomotor|precentral"],
  ["somatosensory", "postcentral|somatomotor"],
  ["sma|supplementary motor", "medial frontal", "somatomotor"],
  ["a1|heschl(?:'?s)?(?: gyrus)?|primary auditory", "auditory", "superior temporal"],
  ["v1|primary visual|calcarine", "striate|calcarine", "visual"],
  ["v[2-5]|lingual(?: gyrus)?|fusiform(?: gyrus)?|ffa", "extrastriate", "visual"],
  ["cuneus", "superior extrastriate", "peripheral visual", "visual"],
  ["occipital", "visual|extrastriate|striate"],
  ["dlpfc", "dorsolateral prefrontal|lateral prefrontal", "prefrontal"],
  ["vlpfc|ifg|broca(?:'?s)?", "inferior frontal|ventrolateral prefrontal|ventral prefrontal", "lateral prefrontal"],
  ["vmpfc", "medial prefrontal|orbitofrontal", "prefrontal"],
  ["d?mpfc", "medial prefrontal", "prefrontal"],
  ["pfc", "prefrontal"],
  ["(?<!(?:medial|inferior) )frontal(?! (?:eye|pole|operculum))", "frontal|prefrontal|orbitofrontal|precentral"],
  ["ofc", "orbitofrontal"],
  ["fef", "frontal eye field"],
  ["d?acc", "anterior cingulate", "cingulate"],
  ["pcc", "posterior cingulate", "cingulate"],
  ["rsc", "retrosplenial"],
  ["tpj|temporo-?parietal junction", "temporoparietal|inferior parietal", "parietal"],
  ["ipl|angular(?: gyrus)?|supramarginal(?: gyrus)?", "inferior parietal", "parietal"],
  ["ips", "intraparietal", "parietal"],
  ["spl", "superior parietal", "parietal"],
  ["st[sg]|wernicke(?:'?s)?", "superior temporal|temporoparietal", "temporal"],
  ["atl", "anterior temporal|temporal pole", "temporal"],
  ["mtl|medial temporal", "hippocampus|parahippocampal|amygdala"],
  ["hippocampal|hpc", "hippocampus"],
  ["insular", "insula"],
  ["thalamic", "thalamus"],
  ["cerebell(?:um|ar)", "cerebellum|cerebellar"],
  ["striat(?:um|al)", "caudate|putamen|nucleus accumbens"],
  ["basal ganglia", "caudate|putamen|nucleus accumbens|pallidum|globus pallidus"],
].map(([typed, ...meanings]) => [new RegExp(`(?<![^ ,])(${typed})(?: ([a-c]))?(?![^ ,])`, "g"), meanings]);

const folded = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();
const spaced = (text) => folded(text).replace(/[^\p{L}\p{N}]+/gu, " ").trim();

// Text to be searched. No phrase runs from one field into the next, and "pCunPCC" is also "p Cun PCC".
function searchable(...fields) {
  const forms = (field) => [field, field.replace(/(\p{Ll})(\p{Lu})/gu, "$1 $2")];
  return ` ${[...new Set(fields.filter(Boolean).flatMap(forms))].map(spaced).join(" | ")} `;
}

// A term has readings, from the closest to the loosest. Each is some words, of which one must occur.
function readTerms(text) {
  const terms = [];
  let rest = folded(text);
  for (const [pattern, meanings] of EVERYDAY) {
    rest = rest.replace(pattern, (typed, word, letter) => {
      const phrases = (meaning) => meaning.split("|").map((own) => (letter ? `${own} ${letter}` : own));
      const readings = meanings.map((meaning) => ({
        says: `“${typed}” is read as ${phrases(meaning).join(" or ")}`,
        words: [spaced(typed), ...phrases(meaning)].map((own) => ` ${own} `),
      }));
      terms.push({ typed, readings });
      return " ";
    });
  }
  // One letter belongs to the word before it, as in "default a".
  for (const [typed] of rest.replace(/\bnetwork\b/g, " ").matchAll(/[^\s,]+(?: +[a-km-qs-z](?![^\s,]))?/g)) {
    const word = spaced(typed) || typed;
    const isWhole = /(\d|(^| )[a-z])$/.test(word);
    const readings = [{ words: [isWhole ? ` ${word} ` : ` ${word}`] }, { words: [word], isLoose: true }];
    if (!FILLER.has(typed)) terms.push({ typed, readings: / [a-z]$/.test(word) ? readings.slice(0, 1) : readings });
  }
  return terms;
}

// Gives the positions of the texts that the first fruitful reading finds, and what it says of itself.
function lookUp(readings, texts) {
  for (const { words, says } of readings) {
    const found = range(texts.length).filter((at) => words.some((word) => texts[at].includes(word)));
    if (found.length) return { found: new Set(found), says };
  }
  return { found: new Set() };
}

// Gives the positions of the texts that meet every term.
function findTexts(query, texts) {
  const answers = readTerms(query).map(({ readings }) => lookUp(readings, texts));
  return new Set(range(texts.length).filter((at) => answers.every(({ found }) => found.has(at))));
}

function parcelTexts(parcels) {
  const { name, region, network, networkCode } = parcels;
  return (parcels.texts ??= name.map((own, row) => searchable(own, region[row], network[row], String(networkCode[row] ?? ""))));
}

// Gives the rows that meet every part of the search, or null if it asks for nothing, and how it was
// read. "12" and "10-20" are indices, and "cluster 3" is its members.
function findParcels(query, parcels, layer, rule) {
  const texts = parcelTexts(parcels);
  const [sides, spans, clusters, words, notes] = [[], [], [], [], []];
  const rest = query.replace(/\bcluster\s*(\d+)\b/gi, (_, number) => {
    clusters.push(number - 1);
    return " ";
  });
  const isMember = (k, row) => layer.names[k] && (layer.isLoading ? layer.membership(k, row, rule) > 0 : layer.passes(k, row, rule));
  for (const { typed, readings } of readTerms(rest)) {
    const span = /^#?(\d+)(?:[-–](\d+))?$/.exec(typed);
    if (span) spans.push([Number(span[1]), Number(span[2] ?? span[1])]);
    else if (SIDE_WORDS.has(typed)) sides.push(typed);
    else if (typed === "pure") words.push((row) => (clusters.length ? clusters.includes(layer.pure[row] - 1) : layer.pure[row] > 0));
    else {
      // A word that no parcel has may be in a cluster's name.
      const strict = readings.filter(({ isLoose }) => !isLoose);
      const named = lookUp(strict, texts).found.size ? [] : [...lookUp(strict, layer.names.map((own) => searchable(own))).found];
      const { found, says } = lookUp(readings, texts);
      words.push(named.length ? (row) => named.some((k) => isMember(k, row)) : (row) => found.has(row));
      notes.push(named.length ? `“${typed}” is in the name of ${clustersInWords(named)}` : says);
    }
  }
  if (!(words.length + sides.length + spans.length + clusters.length)) return { found: null, notes };
  const meets = (row) => {
    const isOnSide = (word) =>
      parcels.side[row] ? parcels.side[row] === SIDE_WORDS.get(word) : texts[row].includes(` ${word} `);
    // Beside words, a number may also be part of a name, as in "TempPar 2".
    const inName = words.length ? spaced(parcels.name[row]).split(" ").map(Number) : [];
    const isWithin = ([from, to]) => [parcels.index[row], ...inName].some((own) => own >= from && own <= to);
    return (
      words.every((holds) => holds(row)) &&
      (!sides.length || sides.some(isOnSide)) &&
      (!spans.length || spans.some(isWithin)) &&
      clusters.every((k) => isMember(k, row))
    );
  };
  return { found: new Set(range(texts.length).filter(meets)), notes: notes.filter(Boolean) };
}
