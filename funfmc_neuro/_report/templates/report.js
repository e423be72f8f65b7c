"use strict";

const collator = new Intl.Collator("en", { numeric: true });

// Numbers sort by their unrounded value and start with the largest. Blanks stay at the bottom.
function sortBy(heading) {
  const body = heading.closest("table").tBodies[0];
  const numeric = heading.classList.contains("n");
  const before = heading.getAttribute("aria-sort");
  const descending = before ? before === "ascending" : numeric;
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
function search(input) {
  const words = input.value.toLowerCase().split(/\s+/).filter(Boolean);
  const rows = Array.from(document.getElementById(input.dataset.table).tBodies[0].rows);
  for (const row of rows) {
    const cells = row.querySelectorAll("td:not([data-v])");
    const text = Array.from(cells, (cell) => cell.textContent).join(" ").toLowerCase();
    row.hidden = !words.every((word) => text.includes(word));
  }
  const shown = rows.filter((row) => !row.hidden).length;
  input.nextElementSibling.value = words.length ? `${shown} of ${rows.length} rows` : "";
}

async function copyMethods(button) {
  const text = document.getElementById("methods-text");
  getSelection().selectAllChildren(text);
  try {
    await navigator.clipboard.writeText(text.innerText);
    button.textContent = "Copied";
  } catch {
    button.textContent = "Selected: now copy";
  }
}

for (const heading of document.querySelectorAll("th")) {
  heading.addEventListener("click", () => sortBy(heading));
}
for (const input of document.querySelectorAll("input[data-table]")) {
  input.addEventListener("input", () => search(input));
}
// In a notebook's frame, a plain link to a section would load the notebook's own address.
for (const link of document.querySelectorAll("nav a")) {
  link.addEventListener("click", (event) => {
    event.preventDefault();
    document.querySelector(link.getAttribute("href")).scrollIntoView();
  });
}
document.getElementById("copy").addEventListener("click", (event) => copyMethods(event.target));
