// Maps with their keys: as cards on the page, and as files for print.

const CARD_PIXELS = 900; // over 300 to the inch, as a card is printed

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

// The whole figure at the views' full size, lettered for a width of about five inches.
function savePicture(brain, map, credit) {
  const [width, margin] = [480, 8];
  const inner = width - 2 * margin;
  const tall = brain.kind === "table" ? 36 : (inner * brain.height) / brain.width;
  const title = wrapped(map.title, 0.9 * inner);
  const notes = wrapped([map.caveat, brain.caption, `${credit}.`].filter(Boolean).join(" "), inner / 0.8);
  const { label: measure, colours, ticks, stepped, swatches } = map.key;
  const keyLabel = wrapped(measure, 170);
  const top = margin + title.length * LINE_HEIGHT;
  const keyTop = top + tall + 12;
  const notesTop = keyTop + 14 * Math.max(2 + keyLabel.length, swatches.length) + 6;
  const zoom = Math.max(brain.width / inner, 4.5);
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
  pen.drawImage(brain.paint(map), margin, top, inner, tall);
  title.forEach((line, at) => write(line, margin, margin + at * LINE_HEIGHT, `bold ${FONT}px`));
  for (const { text, x, y, across, up } of brain.labels) {
    write(text, margin + (inner * x) / brain.width, top + (tall * y) / brain.height, "10.5px", across, up);
  }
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
  canvas.toBlob((blob) => download(`${map.file}.png`, blob));
}

function setUpPictures(data, brain, layerOf, explorer) {
  for (const group of $$(".pictures")) {
    const keys = new Map();
    for (const figure of $$("figure", group)) {
      const { layer, map: which, significance } = figure.dataset;
      const rule = { threshold: data.threshold, significance };
      const map = layerOf(layer).map(which, rule);
      const canvas = filled(brain.newCanvas(CARD_PIXELS), { role: "img", "aria-label": map.title }, []);
      const pen = Object.assign(canvas.getContext("2d"), { imageSmoothingQuality: "high" });
      pen.drawImage(brain.paint(map), 0, 0, canvas.width, canvas.height);

      const link = html("a", { href: "#parcels", title: "Open in the explorer" }, map.title);
      const open = (event, selected) => {
        event.preventDefault();
        explorer.open({ layer, map: which, ...rule, ...(selected === null ? {} : { selected }) });
      };
      link.addEventListener("click", (event) => open(event, null));
      canvas.addEventListener("click", (event) => open(event, brain.parcelAt(canvas, event)));
      const save = saveButton("PNG", map.title, () => savePicture(brain, map, data.credit));
      const holder = html("div", {}, brain.frame(canvas));
      figure.append(html("figcaption", {}, link, save), holder);
      keys.set(holder, map.key);
    }
    // Maps on one scale share a key.
    const isShared = new Set(Array.from(keys.values(), (key) => JSON.stringify(key))).size === 1;
    if (isShared) group.append(drawKey([...keys.values()][0]));
    else for (const [holder, key] of keys) holder.append(drawKey(key));
    group.append(html("p", { class: "note" }, brain.caption));
  }
}
