// Unpacking what page.py packed, and handing its tables back as files.

async function unpack(text) {
  const characters = atob(text);
  const packed = new Uint8Array(characters.length);
  for (let at = 0; at < packed.length; at++) packed[at] = characters.charCodeAt(at);
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const buffer = await new Response(stream).arrayBuffer();
  const start = 4 + new DataView(buffer).getUint32(0, true);
  return JSON.parse(new TextDecoder().decode(buffer.slice(4, start)), (_, value) => {
    if (!value?.$array) return value;
    const [type, from, to] = value.$array;
    return new globalThis[`${capitalised(type)}Array`](buffer.slice(start + from, start + to));
  });
}

const columnOf = (table, name) => table?.find((column) => column.name === name)?.values;

// A number, or text that is empty where it is missing. It is undefined if the table has no such column.
function cellOf(table, name, row) {
  const { values, levels } = table.find((column) => column.name === name) ?? {};
  return levels ? (levels[values[row]] ?? "") : values?.[row];
}

// `saved` has the levels as a TSV holds them, where a spreadsheet could take one for a formula.
function saveTsv(name, table, rows = range(table[0].values.length)) {
  const quoted = (text) => (/["\t\n\r]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text);
  const write = ({ values, levels, saved = levels }, row) => {
    if (levels) return values[row] < 0 ? "n/a" : quoted(saved[values[row]]);
    const digits = values instanceof Float32Array ? 7 : 15;
    return Number.isNaN(values[row]) ? "n/a" : String(Number(values[row].toPrecision(digits)));
  };
  const lines = [table.map(({ name }) => quoted(name)), ...rows.map((row) => table.map((column) => write(column, row)))];
  const text = lines.map((cells) => `${cells.join("\t")}\n`).join("");
  download(`${name}.tsv`, new Blob([text], { type: "text/tab-separated-values" }));
}

function setUpDownloads(data) {
  for (const button of $$("[data-tsv]")) {
    const name = button.dataset.tsv;
    button.addEventListener("click", () => saveTsv(name, data.tables[name]));
  }
  for (const button of $$("[data-bibtex]")) {
    button.addEventListener("click", () => {
      download("references.bib", new Blob([data.bibtex], { type: "application/x-bibtex" }));
    });
  }
}
