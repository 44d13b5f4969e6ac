// The element tables, a page of rows at a time.
const PAGE_ROWS = 20;
// A column is its key, its heading and its decimals. One without decimals names the element.
const FLOWS = [["pf", "P from (MW)", 2], ["qf", "Q from (MVAr)", 2], ["pt", "P to (MW)", 2], ["qt", "Q to (MVAr)", 2]];
const ENDS = [["index", "row"], ["name", "name"], ["from", "from bus"], ["to", "to bus"]];
const TABLES = {
  bus: ["Buses", [
    ["id", "bus"], ["name", "name"], ["vm", "voltage (p.u.)", 4], ["vmin", "Vmin", 3], ["vmax", "Vmax", 3],
    ["va", "angle (°)", 2], ["pd", "load (MW)", 2], ["qd", "load (MVAr)", 2],
    ["lmp_p", `price (${data.units.lmp_p})`, priceDigits], ["lmp_q", `Q price (${data.units.lmp_q})`, priceDigits],
  ]],
  gen: ["Generators", [
    ["index", "row"], ["name", "name"], ["bus", "bus"], ["pg", "P (MW)", 2], ["pmin", "Pmin", 2], ["pmax", "Pmax", 2],
    ["qg", "Q (MVAr)", 2], ["qmin", "Qmin", 2], ["qmax", "Qmax", 2],
  ]],
  branch: ["Branches", [...ENDS, ...FLOWS, ["rating", "rating", 1], ["loading", "loading (%)", 1]]],
  dcline: ["DC lines", [...ENDS, ...FLOWS]],
};
const listing = { page: 0, key: null, descending: false };

function listedRows(table, columns) {
  const t = data[table];
  const wanted = byId("filter").value.trim().toLowerCase();
  const names = columns.filter(([, , digits]) => digits == null).map(([key]) => key);
  const matches = (k) => (key) =>
    key === "name" ? t.name[k].toLowerCase().includes(wanted) : String(t[key][k]) === wanted;
  const rows = [...numbersOf(table).keys()].filter((k) => !wanted || names.some(matches(k)));
  const by = t[listing.key];
  const order = (a, b) => ((a > b) - (a < b)) * (listing.descending ? -1 : 1);
  return by ? rows.sort((i, j) => (by[i] == null) - (by[j] == null) || order(by[i], by[j])) : rows;
}

function list(changes) {
  Object.assign(listing, changes);
  const table = byId("table-choice").value;
  const columns = TABLES[table][1].filter(([key]) => key in data[table]);
  const rows = listedRows(table, columns);
  const first = listing.page * PAGE_ROWS;
  const last = Math.min(first + PAGE_ROWS, rows.length);
  const aligned = (key) => ({ className: key === "name" ? "text" : "" });

  function heading([key, label, digits]) {
    const sorted = key === listing.key;
    const onclick = () => list({ key, page: 0, descending: sorted ? !listing.descending : digits != null });
    const arrow = sorted ? (listing.descending ? " ↓" : " ↑") : "";
    return make("th", aligned(key), make("button", { onclick }, label + arrow));
  }
  function row(k) {
    const text = (value, digits) => (digits == null ? String(value) : fixed(value, digits));
    const cells = columns.map(([key, , digits]) => make("td", aligned(key), text(data[table][key][k], digits)));
    const onclick = () => {
      if (!getSelection().isCollapsed) return; // the reader is copying numbers
      select(table, k);
      byId("network").scrollIntoView();
    };
    return make("tr", { onclick }, ...cells);
  }
  byId("elements").tHead.replaceChildren(make("tr", {}, ...columns.map(heading)));
  byId("elements").tBodies[0].replaceChildren(...rows.slice(first, last).map(row));
  byId("shown").textContent = rows.length ? `${first + 1} to ${last} of ${rows.length}` : "No match";
  byId("previous").disabled = first === 0;
  byId("next").disabled = last === rows.length;
}

for (const [table, [label]] of Object.entries(TABLES)) {
  if (numbersOf(table).length) byId("table-choice").append(make("option", { value: table }, label));
}
byId("table-choice").onchange = () => list({ page: 0, key: null });
byId("filter").oninput = () => list({ page: 0 });
byId("previous").onclick = () => list({ page: listing.page - 1 });
byId("next").onclick = () => list({ page: listing.page + 1 });
list();
