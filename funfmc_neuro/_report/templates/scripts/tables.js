// Sorting and searching tables, and saying when there is more of one than shows.

const collator = new Intl.Collator("en", { numeric: true });

// Numbers sort by their unrounded value and start with the largest. Blanks stay at the bottom.
function sortBy(heading, descending) {
  const body = heading.closest("table").tBodies[0];
  const numeric = heading.classList.contains("n");
  const before = heading.getAttribute("aria-sort");
  descending ??= before ? before === "ascending" : numeric;
  for (const other of heading.parentElement.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", descending ? "descending" : "ascending");

  const entries = Array.from(body.rows, (row) => {
    const cell = row.cells[heading.cellIndex];
    return { row, key: numeric ? cell.dataset.v : cell.textContent };
  });
  const compare = numeric ? (a, b) => a - b : collator.compare;
  entries.sort((a, b) => {
    if (!a.key || !b.key) return !a.key - !b.key;
    return descending ? compare(b.key, a.key) : compare(a.key, b.key);
  });
  body.replaceChildren();
  for (const { row } of entries) body.append(row);
}

// A row stays if its text holds every word. Numbers are left out, or "1" would match loadings.
function searchTable(input) {
  const words = searchWords(input.value);
  const rows = Array.from(document.getElementById(input.dataset.table).tBodies[0].rows);
  let shown = 0;
  for (const row of rows) {
    const text = folded($$(":scope > :not(.n)", row).map((cell) => cell.textContent).join(" "));
    const matches = words.every((word) => hasWord(text, word));
    row.classList.toggle("unmatched", !matches);
    shown += matches;
  }
  input.nextElementSibling.value = words.length ? `${shown} of ${rows.length} rows` : "";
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

function setUpTables() {
  for (const box of $$(".scroll")) {
    tellOfOverflow(box);
    $("thead", box).addEventListener("click", ({ target }) => {
      if (target.closest("th")) sortBy(target.closest("th"));
    });
  }
  for (const input of $$("input[data-table]")) {
    input.addEventListener("input", () => {
      remember({ [input.id]: input.value });
      searchTable(input);
    });
    if (!memory[input.id]) continue;
    input.value = memory[input.id];
    input.closest("details").open = true;
    searchTable(input);
  }
}
