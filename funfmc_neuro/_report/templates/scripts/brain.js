// Pouring colours into the views. Each pixel's code is 3 × its parcel's row, plus its zone.

const ZONES = 3; // the fill, the band that marks a pure parcel, and the outline
const BEYOND_PARCELS = 3; // other brain, the medial wall and the background: rows −3, −2 and −1
const OUTLINE_SHADE = 0.62;
const FADE = 0.82;

class Brain {
  constructor(about) {
    Object.assign(this, about);
    this.outlines = new Map();
    this.scratch = this.newCanvas();
    this.image = new ImageData(this.width, this.height);
  }

  newCanvas(width = this.width) {
    return html("canvas", { width, height: Math.round((width * this.height) / this.width) });
  }

  // Paints at full size. Parcels that are not among `found` fade.
  paint(map, found = null, canvas = this.scratch) {
    const colours = [this.colours.tissue, this.colours.noValue, "#ffffff", ...map.colours];
    const palette = new Uint8Array(4 * ZONES * colours.length);
    colours.forEach((colour, at) => {
      const row = at - BEYOND_PARCELS;
      const rgb = [1, 3, 5].map((from) => parseInt(colour.slice(from, from + 2), 16));
      const isFound = found?.has(row);
      const edge = (found ? isFound : map.edged[row]) ? 0 : 1;
      const fade = found && !isFound ? FADE : 0;
      [1, edge, edge * OUTLINE_SHADE].forEach((factor, zone) => {
        const shown = rgb.map((value) => (1 - fade) * factor * value + fade * 255);
        palette.set([...shown, row === -1 ? 0 : 255], 4 * (ZONES * at + zone));
      });
    });
    const { codes, shade } = this;
    const pixels = this.image.data;
    for (let at = 0; at < codes.length; at++) {
      const from = 4 * (codes[at] + ZONES * BEYOND_PARCELS);
      const light = shade[at] + 1;
      pixels[4 * at] = (palette[from] * light) >> 8;
      pixels[4 * at + 1] = (palette[from + 1] * light) >> 8;
      pixels[4 * at + 2] = (palette[from + 2] * light) >> 8;
      pixels[4 * at + 3] = palette[from + 3];
    }
    canvas.getContext("2d").putImageData(this.image, 0, 0);
    return canvas;
  }

  // The row of the parcel under a pointer, or null.
  parcelAt(canvas, { clientX, clientY }) {
    const box = canvas.getBoundingClientRect();
    const x = Math.floor(((clientX - box.left) / box.width) * this.width);
    const y = Math.floor(((clientY - box.top) / box.height) * this.height);
    const code = x >= 0 && x < this.width ? this.codes[y * this.width + x] : -1;
    return code >= 0 ? Math.floor(code / ZONES) : null;
  }

  // The band along a parcel's edge as a path, or null if no view shows it.
  outline(row) {
    if (!this.outlines.has(row)) {
      const { codes, width } = this;
      const isEdge = (at) => codes[at] > ZONES * row && codes[at] < ZONES * (row + 1);
      let path = null;
      for (let at = 0; at < codes.length; at++) {
        if (!isEdge(at)) continue;
        const start = at;
        while ((at + 1) % width && isEdge(at + 1)) at++;
        (path ??= new Path2D()).rect(start % width, Math.floor(start / width), at - start + 1, 1);
      }
      this.outlines.set(row, path);
    }
    return this.outlines.get(row);
  }

  // A canvas with the letters for the sides, which are text and so keep their size.
  frame(canvas) {
    const shifts = { left: 0, top: 0, center: -50, right: -100, bottom: -100 };
    const labels = this.labels.map(({ text, x, y, across, up, essential }) => {
      const place = `left: ${(100 * x) / this.width}%; top: ${(100 * y) / this.height}%`;
      const style = `${place}; translate: ${shifts[across]}% ${shifts[up]}%`;
      return html("span", { style, class: essential ? undefined : "minor", "aria-hidden": true }, text);
    });
    const style = `--aspect: ${this.width / this.height}`;
    return html("div", { class: "plate", style }, canvas, ...labels);
  }
}
