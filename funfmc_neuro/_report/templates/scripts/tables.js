// Sorting and searching tables, and saying when there is more of one than shows.

const collator = new Intl.Collator("en", { numeric: true });

// Numbers sort by their unrounded value, and text in its natural order. Blanks stay at the bottom.
function sortedByKey(items, keyOf, descending) {
  const isBlank = (key) => key === "" || Number.isNaN(key);
  const compare = (a, b) => (typeof a === "number" ? a - b : collator.compare(a, b));
  const entries = items.map((item) => ({ item, key: keyOf(item) }));
  entries.sort(({ key: a }, { key: b }) => {
    if (isBlank(a) || isBlank(b)) return isBlank(a) - isBlank(b);
    return descending ? compare(b, a) : compare(a, b);
  });
  return entries.map(({ item }) => item);
}

// Marks the heading, and tells whether its order is now descending, as numbers' is at first.
function turnSorting(heading) {
  const before = heading.getAttribute("aria-sort");
  const descending = before ? before === "ascending" : heading.classList.contains("n");
  for (const other of heading.parentElement.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", descending ? "descending" : "ascending");
  return descending;
}

function sortBy(heading) {
  const body = heading.closest("table").tBodies[0];
  const keyOf = ({ cells: { [heading.cellIndex]: cell } }) =>
    heading.classList.contains("n") ? Number(cell.dataset.v) : cell.textContent;
  const rows = sortedByKey(Array.from(body.rows), keyOf, turnSorting(heading));
  body.replaceChildren(...rows);
}

// Numbers are not searched, or "1" would match loadings.
function searchTable(input) {
  const rows = Array.from(document.getElementById(input.dataset.table).tBodies[0].rows);
  const fields = (row) => $$(":scope > :not(.n)", row).map((cell) => cell.textContent);
  const found = input.value.trim() && findTexts(input.value, rows.map((row) => searchable(...fields(row))));
  rows.forEach((row, at) => row.classList.toggle("unmatched", Boolean(found) && !found.has(at)));
  input.nextElementSibling.value = found ? `${found.size} of ${rows.length} rows` : "";
}

// Searches now, for what was typed before Back or Reload, and whenever that changes.
function watchSearch(input, search) {
  input.value = memory[input.id] ?? "";
  input.addEventListener("input", () => {
    remember({ [input.id]: input.value });
    search();
  });
  search();
}

// The rows that the search leaves, as positions in their file, in the order in which they stand.
const shownRows = (table) => $$("tbody tr:not(.unmatched)", table).map((row) => Number(row.dataset.row));

// A table that has no file of its own, with its numbers unrounded.
function readCells(table) {
  const rows = sortedByKey($$("tbody tr", table), (row) => Number(row.dataset.row), false);
  return $$("thead th", table).map((heading, at) => {
    const [name, cells] = [heading.textContent, rows.map((row) => row.cells[at])];
    if (heading.classList.contains("n")) return { name, values: cells.map((cell) => Number(cell.dataset.v)) };
    // An apostrophe keeps a spreadsheet from running text as a formula.
    const levels = cells.map((cell) => cell.textContent.replace(/^(?='*[=+\-@\t\r])/, "'"));
    return { name, values: range(cells.length), levels };
  });
}

// Scroll bars are often hidden, and a table that is cut between two columns looks whole.
function tellOfOverflow(box) {
  const hint = html("p", { class: "beyond", "aria-hidden": "true" });
  const update = () => {
    const edge = box.getBoundingClientRect().right + 2;
    const columns = $$("thead th", box).filter((th) => th.getBoundingClientRect().right > edge);
    const isLonger = box.scrollHeight - box.scrollTop > box.clientHeight + 2;
    const more = [
      isLonger && "More rows below ↓",
      columns.length && `${columns.length} more column${columns.length > 1 ? "s" : ""} →`,
    ];
    hint.textContent = more.filter(Boolean).join("   ·   ");
  };
  box.after(hint);
  box.addEventListener("scroll", update, { passive: true });
  const observer = new ResizeObserver(update);
  observer.observe(box);
  observer.observe(box.firstElementChild);
}

function setUpTables(data) {
  $$(".scroll").forEach(tellOfOverflow);
  for (const head of $$(".scroll table:not(.tests) thead")) {
    head.addEventListener("click", ({ target }) => target.closest("th") && sortBy(target.closest("th")));
  }
  for (const input of $$("input[data-table]")) watchSearch(input, () => searchTable(input));
  for (const table of $$("table[data-file]")) {
    const holder = table.closest("details");
    $("[data-save]", holder).addEventListener("click", () => {
      const { file } = table.dataset;
      const [source, rows] = [data.tables[file] ?? readCells(table), shownRows(table)];
      const part = rows.length < source[0].values.length ? $("input", holder)?.value || `${rows.length} rows` : "";
      saveTsv(fileName(file || table.id, part), source, rows);
    });
  }
}
