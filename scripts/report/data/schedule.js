// Tables with a row for each element and a column for each period, shaded by their values.
const MOST_CELLS = 12000;

function shade(value, low, high) {
  if (value < 0) return `rgb(224 138 0 / ${(0.5 * value) / low})`;
  const floor = Math.max(low, 0);
  return `rgb(31 95 168 / ${high > floor ? (0.45 * (Math.min(value, high) - floor)) / (high - floor) : 0})`;
}

function addCell(row, tag, text) {
  const cell = row.appendChild(document.createElement(tag));
  cell.textContent = text;
  return cell;
}

for (const holder of document.querySelectorAll("[data-grid]")) {
  const { corner, names, rows, digits, low, high, blank } = data.grids[holder.dataset.grid];
  const [search, count, table] = ["input", "output", "table"].map((tag) => holder.querySelector(tag));
  const head = table.createTHead().insertRow();
  for (const name of [corner, ...data.periods]) addCell(head, "th", name);
  const body = table.createTBody();
  const most = Math.max(20, Math.floor(MOST_CELLS / data.periods.length));
  search.oninput = () => {
    const wanted = search.value.trim().toLowerCase();
    const found = [...names.keys()].filter((k) => names[k].toLowerCase().includes(wanted));
    // Among a thousand buses, "12" should find bus 12 before bus 1120.
    const isWhole = (k) => names[k].toLowerCase().split(/[ (),]+/).includes(wanted);
    if (wanted) found.sort((a, b) => isWhole(b) - isWhole(a));
    count.value = found.length > most ? `${most} of ${found.length} are shown` : "";
    body.replaceChildren();
    for (const k of found.slice(0, most)) {
      const row = body.insertRow();
      addCell(row, "th", names[k]).scope = "row";
      for (const value of rows[k]) {
        if (value === null) addCell(row, "td", blank).className = "off";
        else addCell(row, "td", value.toFixed(digits)).style.background = shade(value, low, high);
      }
    }
  };
  search.oninput();
}
