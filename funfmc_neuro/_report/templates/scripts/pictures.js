// Maps with their keys: as cards on the page, and as files for print.

const CARD_PIXELS = 720; // over 200 to the inch, as a card is printed
const LEAST_SCREEN = 640;

function drawKey({ label: text, colours, ticks, stepped, swatches }) {
  const stop = (colour, at) => `${colour} 0 ${(100 * (at + 1)) / colours.length}%`;
  const style = `background: linear-gradient(to right, ${colours.map(stop).join(", ")})`;
  const marks = ticks.map((tick) => html("span", {}, tick));
  const ramp = html(
    "div",
    { class: "ramp" },
    html("div", { class: "bar", style }),
    html("div", { class: stepped ? "ticks stepped" : "ticks" }, ...marks),
    text,
  );
  const patch = ({ colour, edged }) =>
    html("i", { style: `background: ${colour}`, class: edged ? "edged" : undefined });
  const entries = swatches.map((own) => html("span", {}, patch(own), own.text));
  return html("div", { class: "key" }, ramp, html("div", { class: "swatches" }, ...entries));
}

// Maps that share a key, at the views' full size, lettered for a width of five inches, or eight.
function savePicture(brain, maps, credit, name = maps[0].file) {
  const [map] = maps;
  const across = brain.kind === "table" ? 1 : Math.min(maps.length, 4);
  const [width, margin] = [across > 1 ? 760 : 480, 8];
  const inner = (width - margin) / across - margin;
  const tall = brain.kind === "table" ? 36 : (inner * brain.height) / brain.width;
  const titles = maps.map(({ title }) => wrapped(title, 0.9 * inner));
  const above = LINE_HEIGHT * Math.max(...titles.map(({ length }) => length));
  const notes = wrapped([`${map.heading}.`, map.caveat, brain.caption, `${credit}.`].filter(Boolean).join(" "), (width - 2 * margin) / 0.8);
  const { label: measure, colours, ticks, stepped, swatches } = map.key;
  const keyLabel = wrapped(measure, 170);
  const keyTop = margin + Math.ceil(maps.length / across) * (above + tall + 12);
  const notesTop = keyTop + 14 * Math.max(2 + keyLabel.length, swatches.length) + 6;
  const zoom = across > 1 ? 4 : Math.max(brain.width / inner, 4.5);
  const canvas = html("canvas", {
    width: Math.round(zoom * width),
    height: Math.round(zoom * (notesTop + 12 * notes.length + margin)),
  });
  const pen = canvas.getContext("2d");
  const block = (colour, ...box) => Object.assign(pen, { fillStyle: colour }).fillRect(...box);
  const write = (text, x, y, font = "10.5px", textAlign = "left", textBaseline = "top") =>
    Object.assign(pen, { font: `${font} ${FAMILY}`, fillStyle: INK, textAlign, textBaseline }).fillText(text, x, y);

  block("#fff", 0, 0, canvas.width, canvas.height);
  pen.scale(zoom, zoom);
  pen.imageSmoothingQuality = "high";
  maps.forEach((own, at) => {
    const left = margin + (at % across) * (inner + margin);
    const top = margin + above + Math.floor(at / across) * (above + tall + 12);
    pen.drawImage(own.painting ?? brain.paint(own), left, top, inner, tall);
    titles[at].forEach((line, row) => write(line, left, top - above + row * LINE_HEIGHT, `bold ${FONT}px`));
    for (const label of brain.labels.filter(({ essential }) => essential || across < 3)) {
      const place = [left + (inner * label.x) / brain.width, top + (tall * label.y) / brain.height];
      write(label.text, ...place, "10.5px", label.across, label.up);
    }
  });
  const [left, long] = [margin + 16, 170];
  const step = long / colours.length;
  colours.forEach((colour, at) => block(colour, left + at * step, keyTop, Math.min(step + 0.3, long - at * step), 9));
  pen.lineWidth = 0.5;
  pen.strokeRect(left, keyTop, long, 9);
  ticks.forEach((tick, at) => {
    const share = stepped ? (at + 0.5) / ticks.length : at / (ticks.length - 1);
    write(tick, left + share * long, keyTop + 13, "10.5px", "center");
  });
  keyLabel.forEach((line, at) => write(line, left + long / 2, keyTop + 27 + 14 * at, "10.5px", "center"));
  swatches.forEach(({ text, colour, edged }, at) => {
    const box = [left + long + 24, keyTop + 14 * at, 13, 9];
    block(colour, ...box);
    Object.assign(pen, { lineWidth: edged ? 1.5 : 0.5 }).strokeRect(...box);
    write(text, box[0] + 18, box[1]);
  });
  notes.forEach((line, at) => write(line, margin, notesTop + 12 * at, `${0.8 * FONT}px`));
  canvas.toBlob((blob) => download(`${name}.png`, blob));
}

function drawCard(brain, map) {
  const canvas = filled(brain.newCanvas(CARD_PIXELS), { role: "img", "aria-label": map.title }, []);
  const pen = Object.assign(canvas.getContext("2d"), { imageSmoothingQuality: "high" });
  pen.drawImage(brain.paint(map), 0, 0, canvas.width, canvas.height);
  return canvas;
}

// Makes the first screen's maps as large as leaves room for the findings under them.
function fitGallery(gallery) {
  const bottom = () => ($("#findings") ?? gallery).getBoundingClientRect().bottom + scrollY;
  for (const across of [4, 5, 6, 7, 8, 9, 10]) {
    gallery.style.setProperty("--across", across);
    if (bottom() <= Math.max(innerHeight, LEAST_SCREEN) || across >= $$("figure", gallery).length) break;
  }
  // A family that runs on into another row is named again.
  const figures = $$("figure", gallery);
  for (const figure of figures) figure.classList.toggle("leftmost", figure.offsetLeft === figures[0].offsetLeft);
}

function setUpPictures(data, brain, layerOf, explorer) {
  for (const group of $$(".pictures")) {
    const maps = new Map();
    for (const figure of $$("figure", group)) {
      const { layer, map: which, significance } = figure.dataset;
      const place = { layer, map: which, threshold: data.threshold, significance };
      const map = layerOf(layer).map(which, place);
      const canvas = drawCard(brain, map);
      canvas.addEventListener("click", (event) => explorer.open({ ...place, selected: brain.parcelAt(canvas, event) }));
      // The first screen's maps are named in the page itself, and are saved together.
      const name = $(".name", figure);
      const save = saveButton("PNG", map.title, () => savePicture(brain, [map], data.credit));
      if (name) name.replaceChildren(explorer.link(name.textContent, place));
      else figure.append(html("figcaption", {}, explorer.link(map.title, place), save));
      maps.set(figure.appendChild(html("div", {}, brain.frame(canvas))), map);
    }
    // Maps on one scale share a key.
    const all = [...maps.values()];
    const isShared = new Set(all.map(({ key }) => JSON.stringify(key))).size === 1;
    if (!isShared) for (const [holder, { key }] of maps) holder.append(drawKey(key));
    const foot = html("div", { class: "foot" }, isShared && drawKey(all[0].key), html("p", { class: "note" }, brain.caption));
    group.append(foot);
    if (group.id !== "gallery") continue;
    const larger = html("button", { type: "button", class: "save", "aria-pressed": false }, "Larger");
    larger.addEventListener("click", () => {
      larger.setAttribute("aria-pressed", group.classList.toggle("large"));
      fitGallery(group);
    });
    foot.append(larger, saveButton("PNG", "all the clusters", () => savePicture(brain, all, data.credit, layerOf("loadings").stem())));
    fitGallery(group);
    addEventListener("resize", () => fitGallery(group));
  }
}
