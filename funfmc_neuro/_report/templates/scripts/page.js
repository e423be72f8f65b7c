// What every part of the page uses: elements, numbers, downloads, memory and printing.

const $ = (selector, root = document) => root.querySelector(selector);
const $$ = (selector, root = document) => Array.from(root.querySelectorAll(selector));
const range = (length) => Array.from({ length }, (_, position) => position);
const capitalised = (text) => text.charAt(0).toUpperCase() + text.slice(1);

// Children that are strings become text, so no name is ever read as markup.
function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== undefined) node.setAttribute(name, value);
  }
  node.append(...children.filter(Boolean));
  return node;
}
const html = (tag, attributes = {}, ...children) =>
  filled(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

function decimal(value, places = 2) {
  if (!Number.isFinite(value)) return "n/a";
  const digits = Math.abs(value).toFixed(places);
  return value < 0 && Number(digits) ? `−${digits}` : digits;
}
const placesFor = (largest) => Math.max(2, 1 - Math.floor(Math.log10(largest)));
const intervalText = (low, high, places) =>
  Number.isNaN(low) ? "n/a" : `${decimal(low, places)} to ${decimal(high, places)}`;
const grouped = (number) => number.toLocaleString("en");
const pValue = (value) => (value < 0.001 ? "< 0.001" : decimal(value, 3));

// Joins what a file holds into a name that any system takes.
const fileName = (...parts) =>
  [...new Set(parts.map((part) => part.toLowerCase().replace(/[^\p{L}\p{N}_]+/gu, "-").replace(/^-|-$/g, "").slice(0, 70)))]
    .filter(Boolean)
    .join("_");

function download(name, blob) {
  const link = html("a", { href: URL.createObjectURL(blob), download: name });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

function saveButton(format, what, save) {
  const label = `Download ${what} as ${format}`;
  const button = html("button", { type: "button", class: "save", "aria-label": label }, format);
  button.addEventListener("click", save);
  return button;
}

// What was typed and chosen is kept with the history, so Back and Reload restore it with its effect.
const memory = { ...history.state };
let remembering;
function remember(changes) {
  Object.assign(memory, changes);
  // Browsers limit how often the history may be written.
  remembering ??= setTimeout(writeMemory, 350);
}
function writeMemory() {
  clearTimeout(remembering);
  remembering = undefined;
  if (!isFramed) history.replaceState(memory, "");
}

// A notebook's frame has no address of its own, and a link there would load the notebook's.
const isFramed = location.protocol === "about:";

// Leaves the present place in the history, for Back, and then makes any `change`.
function goTo(id, change = () => {}) {
  rememberPlace();
  writeMemory();
  if (!isFramed) history.pushState(memory, "", `#${id}`);
  change();
  const section = document.getElementById(id);
  section.scrollIntoView();
  section.focus({ preventScroll: true });
}

function rememberPlace() {
  remember({ scroll: scrollY, open: $$("details").map(({ open }) => open) });
}

// The browser cannot restore the place itself, since the pictures that move it are drawn later.
function keepPlace(explorer) {
  const restore = () => {
    $$("details").forEach((details, at) => (details.open = memory.open?.[at] ?? details.open));
    if (memory.scroll === undefined) return document.getElementById(location.hash.slice(1) || null)?.scrollIntoView();
    for (const figure of $$("[data-chart]")) figure.fit();
    scrollTo(0, memory.scroll);
  };
  if (isFramed) return;
  history.scrollRestoration = "manual";
  restore();
  addEventListener("popstate", ({ state }) => {
    Object.assign(memory, state ?? { scroll: undefined });
    explorer.change(memory.explorer);
    restore();
  });
  addEventListener("scroll", rememberPlace, { passive: true });
  addEventListener("beforeunload", () => {
    rememberPlace();
    writeMemory();
  });
}

async function copyMethods(button) {
  const text = $("#methods-text");
  getSelection().selectAllChildren(text);
  try {
    await navigator.clipboard.writeText(text.innerText);
    button.textContent = "Copied";
  } catch {
    button.textContent = "Selected: now copy";
  }
}

function setUpPage() {
  for (const link of $$("a.jump, nav a")) {
    link.addEventListener("click", (event) => {
      event.preventDefault();
      goTo(link.getAttribute("href").slice(1));
    });
  }
  $("#copy").addEventListener("click", (event) => copyMethods(event.target));

  let closed = [];
  addEventListener("beforeprint", () => {
    closed = $$("details:not([open], .long-list)");
    for (const details of closed) details.open = true;
  });
  addEventListener("afterprint", () => {
    for (const details of closed) details.open = false;
  });
}
