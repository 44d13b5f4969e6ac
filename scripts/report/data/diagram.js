// The network, on a canvas: tens of thousands of SVG nodes would be too slow to move.
const canvas = byId("diagram");
const pen = canvas.getContext("2d");
const view = { scale: 1, left: 0, top: 0, whole: 1 };
const screenX = (k) => view.left + view.scale * data.x[k];
const screenY = (k) => view.top + view.scale * data.y[k];
const clamp = (number, low, high) => Math.min(high, Math.max(low, number));
// Buses stand closer together in a large network.
const crowding = clamp((bus.id.length / 150) ** 0.25, 1, 3);
const radius = () => clamp(view.scale / 8 / crowding, 1.7, 9);
const FLAG_COLOUR = "#d6009c";
const MOST_LABELS = 400;
let selected = null;

// Viridis, which reads in grey and with colour blindness.
const STOPS = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];
const SHADES = Array.from({ length: 64 }, (_, k) => {
  const at = (k / 63) * (STOPS.length - 1);
  const stop = Math.min(Math.floor(at), STOPS.length - 2);
  const mix = (low, c) => Math.round(low + (at - stop) * (STOPS[stop + 1][c] - low));
  return `rgb(${STOPS[stop].map(mix)})`;
});

const QUANTITIES = {
  lmp_p: ["price", data.units.lmp_p, priceDigits],
  lmp_congestion: ["congestion part of the price", data.units.lmp_p, priceDigits],
  lmp_loss: ["loss part of the price", data.units.lmp_p, priceDigits],
  lmp_q: ["reactive price", data.units.lmp_q, priceDigits],
  vm: ["voltage", "p.u.", 3],
  va: ["angle", "°", 1],
};
const STROKES = [
  { label: "no rating", colour: "#a3adb9", width: 1.1 },
  { label: "below 50%", colour: "#748294", width: 1.4, below: 50 },
  { label: "50 to 80%", colour: "#e3b23c", width: 2.2, below: 80 },
  { label: "80 to 100%", colour: "#ee7420", width: 3, below: 99.9 },
  { label: "at the limit", colour: "#c4161c", width: 4.5, below: 100.1 },
  { label: "overloaded", colour: "#55060a", width: 5.5, below: Infinity },
  { label: "DC line", colour: "#1f5fa8", width: 2, dashed: true },
].map((stroke) => ({ ...stroke, lines: [] }));

const lines = [];
const corridors = new Map();
for (const table of ["branch", "dcline"]) {
  const { start, end, loading } = data[table];
  start.forEach((_, k) => {
    const line = { table, k, a: Math.min(start[k], end[k]), b: Math.max(start[k], end[k]) };
    const key = `${line.a} ${line.b}`;
    if (!corridors.has(key)) corridors.set(key, []);
    line.corridor = corridors.get(key);
    line.lane = line.corridor.push(line) - 1;
    const byLoading = () => STROKES.find((s) => loading[k] == null || loading[k] < s.below);
    (loading ? byLoading() : STROKES.at(-1)).lines.push(line);
    lines.push(line);
  });
}

const switches = lines.filter(({ table, k }) => data[table].is_switch?.[k]);

const flagged = data.flagged
  .filter(([table]) => table in NOUNS)
  .map(([table, number]) => [table, numbersOf(table).indexOf(Number(number))])
  .filter(([, k]) => k >= 0);

// Parallel circuits run side by side.
function ends({ a, b, lane, corridor }) {
  const [x1, y1, x2, y2] = [screenX(a), screenY(a), screenX(b), screenY(b)];
  const aside = (((2 * lane + 1) / corridor.length - 1) * radius()) / (Math.hypot(x2 - x1, y2 - y1) || 1);
  const [dx, dy] = [aside * (y1 - y2), aside * (x2 - x1)];
  return [x1 + dx, y1 + dy, x2 + dx, y2 + dy];
}

function busesOf(table, k) {
  const t = data[table];
  return t.start ? [t.start[k], t.end[k]] : [t.at ? t.at[k] : k];
}

function swatch(className, style, label) {
  const mark = make("i", { className });
  Object.assign(mark.style, style);
  return make("span", {}, mark, label);
}

let colours = [];
function colourBuses() {
  const key = byId("colour").value;
  const [label, unit, digits] = QUANTITIES[key] ?? QUANTITIES.va;
  const values = bus[key] ?? bus.va;
  const known = values.filter((v) => v != null).sort((a, b) => a - b);
  // On a large network a few extreme buses would leave all others one colour.
  const cut = known.length > 200 ? Math.floor(known.length / 100) : 0;
  const [low, high] = [known[cut], known.at(-1 - cut)];
  const width = Math.max(high - low, 10 ** -digits);
  const shade = (v) => SHADES[Math.round(63 * clamp(0.5 + (v - (low + high) / 2) / width, 0, 1))];
  colours = values.map((v) => (v == null ? "#fff" : shade(v)));
  const background = `linear-gradient(to right, ${SHADES})`;
  const outline = { background: "none", outline: "1px solid" };
  byId("bus-legend").replaceChildren(
    make(
      "span",
      {},
      `Bus ${label} (${unit}): ${cut ? "≤ " : ""}${fixed(low, digits)}`,
      swatch("scale", { background }, `${cut ? "≥ " : ""}${fixed(high, digits)}`),
    ),
    swatch("", outline, "with a generator"),
    swatch("dots", outline, "without"),
    flagged.length ? swatch("dots", { color: FLAG_COLOUR, opacity: 0.4 }, "named in the diagnosis") : "",
  );
  redraw();
}

function halo(element, colour) {
  pen.beginPath();
  for (const k of busesOf(...element)) pen.lineTo(screenX(k), screenY(k));
  const last = busesOf(...element).at(-1);
  pen.lineTo(screenX(last) + 0.01, screenY(last));
  Object.assign(pen, { strokeStyle: colour, lineWidth: 2 * radius() + 16, lineCap: "round" });
  pen.stroke();
  pen.lineCap = "butt";
}

function draw() {
  const { clientWidth: width, clientHeight: height } = canvas;
  [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
  pen.scale(devicePixelRatio, devicePixelRatio);
  for (const element of flagged) halo(element, `${FLAG_COLOUR}55`);
  if (selected) halo(selected, "#1f8fff66");

  const outside = (x1, y1, x2, y2) =>
    Math.max(x1, x2) < -9 || Math.min(x1, x2) > width + 9 || Math.max(y1, y2) < -9 || Math.min(y1, y2) > height + 9;
  function drawLines(stroke) {
    pen.strokeStyle = stroke.colour;
    pen.lineWidth = stroke.width * clamp(view.scale / 30, 0.55, 1);
    pen.setLineDash(stroke.dashed ? [6, 4] : []);
    for (const [x1, y1, x2, y2] of stroke.lines.map(ends)) {
      if (outside(x1, y1, x2, y2)) continue;
      pen.beginPath();
      pen.moveTo(x1, y1);
      pen.lineTo(x2, y2);
      pen.stroke();
    }
    pen.setLineDash([]);
  }
  STROKES.forEach(drawLines);
  drawSwitches();

  const r = radius();
  const visible = [...bus.id.keys()].filter((k) => !outside(screenX(k), screenY(k), screenX(k), screenY(k)));
  Object.assign(pen, { strokeStyle: "#1c232b", lineWidth: 0.7 });
  for (const k of visible) {
    pen.beginPath();
    if (unitsAt[k].length) pen.rect(screenX(k) - r, screenY(k) - r, 2 * r, 2 * r);
    else pen.arc(screenX(k), screenY(k), r, 0, 2 * Math.PI);
    pen.fillStyle = colours[k];
    pen.fill();
    if (r > 3) pen.stroke();
  }
  // From afar the buses would bury the branches that matter.
  if (r <= 3) STROKES.filter((stroke) => stroke.below > 80).forEach(drawLines);
  if (visible.length <= MOST_LABELS && r > 3) drawLabels(visible, r);
}

// A diamond marks the middle of a switch, whose line keeps the colour of its loading.
function drawSwitches() {
  const size = 0.6 * radius();
  Object.assign(pen, { strokeStyle: "#1c232b", fillStyle: "#fff", lineWidth: 1 });
  for (const [x1, y1, x2, y2] of switches.map(ends)) {
    pen.beginPath();
    for (const [dx, dy] of [[1, 0], [0, 1], [-1, 0], [0, -1]]) pen.lineTo((x1 + x2) / 2 + size * dx, (y1 + y2) / 2 + size * dy);
    pen.closePath();
    pen.fill();
    pen.stroke();
  }
}

function drawLabels(visible, r) {
  Object.assign(pen, { font: "11px system-ui, sans-serif", fillStyle: "#1c232b" });
  Object.assign(pen, { strokeStyle: "#fff", lineWidth: 3, lineJoin: "round" });
  const taken = visible.map((k) => [screenX(k) - r, screenY(k) - r, 2 * r, 2 * r]);
  const isFree = ([x, y, w, h]) => taken.every(([X, Y, W, H]) => x >= X + W || X >= x + w || y >= Y + H || Y >= y + h);
  for (const k of visible) {
    const [x, y, w] = [screenX(k), screenY(k), pen.measureText(bus.id[k]).width];
    const corners = [[x + r + 2, y - r - 6], [x - r - 2 - w, y - r - 6], [x + r + 2, y + 2], [x - r - 2 - w, y + 2]];
    const box = corners.map((corner) => [...corner, w, 10]).find(isFree);
    if (!box) continue;
    taken.push(box);
    pen.strokeText(bus.id[k], box[0], box[1] + 9);
    pen.fillText(bus.id[k], box[0], box[1] + 9);
  }
}

let frame = 0;
function redraw() {
  cancelAnimationFrame(frame);
  frame = requestAnimationFrame(draw);
}

function centreOn(x, y, scale) {
  const [left, top] = [canvas.clientWidth / 2 - scale * x, canvas.clientHeight / 2 - scale * y];
  Object.assign(view, { scale, left, top });
  redraw();
}

function fit() {
  const [width, height] = [data.x, data.y].map((column) => column.reduce((a, b) => Math.max(a, b), 0));
  view.whole = clamp(Math.min((canvas.clientWidth - 70) / width, (canvas.clientHeight - 60) / height), 1e-3, 160);
  centreOn(width / 2, height / 2, view.whole);
}

function zoom(factor, x = canvas.clientWidth / 2, y = canvas.clientHeight / 2) {
  const by = clamp(view.scale * factor, view.whole / 2, 1000) / view.scale;
  Object.assign(view, { scale: view.scale * by, left: x - by * (x - view.left), top: y - by * (y - view.top) });
  redraw();
}

function select(table, k) {
  selected = [table, k];
  byId("found").textContent = title(table, k);
  const at = busesOf(table, k);
  const middle = (column) => (column[at[0]] + column[at.at(-1)]) / 2;
  centreOn(middle(data.x), middle(data.y), Math.max(view.scale, 70 * crowding));
}

function elementAt(x, y) {
  let [best, nearest] = [null, radius() + 3];
  for (const k of bus.id.keys()) {
    const distance = Math.hypot(screenX(k) - x, screenY(k) - y);
    if (distance < nearest) [best, nearest] = [["bus", k], distance];
  }
  if (best) return best;
  nearest = 6;
  for (const line of lines) {
    const [x1, y1, x2, y2] = ends(line);
    const [dx, dy] = [x2 - x1, y2 - y1];
    const along = clamp(((x - x1) * dx + (y - y1) * dy) / (dx * dx + dy * dy), 0, 1);
    const distance = Math.hypot(x1 + along * dx - x, y1 + along * dy - y);
    if (distance < nearest) [best, nearest] = [[line.table, line.k], distance];
  }
  return best;
}

let grip = null;
canvas.onpointerdown = (event) => {
  grip = [event.offsetX - view.left, event.offsetY - view.top];
  canvas.setPointerCapture(event.pointerId);
  showTip(event, elementAt(event.offsetX, event.offsetY));
};
canvas.onlostpointercapture = () => (grip = null);
canvas.onpointerleave = showTip;
canvas.onpointermove = (event) => {
  showTip(event, !grip && elementAt(event.offsetX, event.offsetY));
  if (!grip) return;
  [view.left, view.top] = [event.offsetX - grip[0], event.offsetY - grip[1]];
  redraw();
};
canvas.ondblclick = (event) => zoom(2, event.offsetX, event.offsetY);
canvas.onwheel = (event) => {
  if (!event.ctrlKey && !event.metaKey) return; // the plain wheel scrolls the page
  event.preventDefault();
  zoom(Math.exp(-clamp(event.deltaY, -30, 30) / 100), event.offsetX, event.offsetY);
};
byId("zoom-in").onclick = () => zoom(1.6);
byId("zoom-out").onclick = () => zoom(1 / 1.6);
byId("fit").onclick = fit;
byId("colour").onchange = colourBuses;
byId("find").oninput = (event) => {
  const wanted = event.target.value.trim().toLowerCase();
  let k = bus.id.findIndex((number) => String(number) === wanted);
  if (k < 0 && wanted && bus.name) k = bus.name.findIndex((name) => name.toLowerCase().includes(wanted));
  if (k >= 0) return select("bus", k);
  selected = null;
  byId("found").textContent = wanted && "No such bus in service";
  redraw();
};

for (const [key, [label]] of Object.entries(QUANTITIES)) {
  if (bus[key]?.some((v) => v != null)) byId("colour").append(make("option", { value: key }, label));
}
byId("branch-legend").append(
  "Branch loading:",
  ...STROKES.filter((stroke) => stroke.lines.length).map(({ label, colour, width, dashed, lines }) =>
    swatch("stroke", { borderTop: `${width}px ${dashed ? "dashed" : "solid"} ${colour}` }, `${label} (${lines.length})`),
  ),
  switches.length ? make("span", {}, `◇ switch (${switches.length})`) : "",
);
colourBuses();
new ResizeObserver(fit).observe(canvas);
