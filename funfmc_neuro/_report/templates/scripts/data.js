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

function asTsv(table) {
  const quoted = (text) => (/["\t\n\r]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text);
  const columns = table.map(({ values, levels }) => {
    if (levels) return Array.from(values, (code) => (code < 0 ? "n/a" : quoted(levels[code])));
    const digits = values instanceof Float32Array ? 7 : 15;
    return Array.from(values, (value) =>
      Number.isNaN(value) ? "n/a" : String(Number(value.toPrecision(digits))),
    );
  });
  const rows = columns[0].map((_, row) => columns.map((cells) => cells[row]));
  const heading = table.map(({ name }) => quoted(name));
  return [heading, ...rows].map((cells) => `${cells.join("\t")}\n`).join("");
}

function setUpDownloads(data) {
  for (const button of $$("[data-tsv]")) {
    const name = button.dataset.tsv;
    button.addEventListener("click", () => {
      const type = "text/tab-separated-values";
      download(`${name}.tsv`, new Blob([asTsv(data.tables[name])], { type }));
    });
  }
  for (const button of $$("[data-bibtex]")) {
    button.addEventListener("click", () => {
      download("references.bib", new Blob([data.bibtex], { type: "application/x-bibtex" }));
    });
  }
}
