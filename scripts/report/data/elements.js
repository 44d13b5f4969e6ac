// How an element is put into words. Names reach the page only as text nodes.
const { bus, gen } = data;
const NOUNS = { bus: "Bus", gen: "Generator", branch: "Branch", dcline: "DC line" };
const numbersOf = (table) => data[table].id ?? data[table].index;

function make(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function fixed(number, digits = 2) {
  if (number == null) return "–";
  if (Math.abs(number) >= 1e9) return number.toExponential(2);
  return number.toFixed(digits).replace(/^-(?=[0.]*$)/, "");
}

// Under some objectives every price is tiny, so the decimals follow the typical price.
const priceSizes = (bus.lmp_p ?? []).map(Math.abs).sort((a, b) => a - b);
const typicalPrice = priceSizes[Math.floor(0.9 * priceSizes.length)] || 1;
const priceDigits = Math.min(10, Math.max(2, 3 - Math.floor(Math.log10(typicalPrice))));

const unitsAt = bus.id.map(() => []);
gen.at.forEach((at, k) => unitsAt[at].push(k));

function title(table, k) {
  const t = data[table];
  const place = t.from ? `${t.from[k]}-${t.to[k]}` : t.bus && `bus ${t.bus[k]}`;
  const circuit = t.circuit?.[k] && `${table === "gen" ? "id" : "circuit"} ${t.circuit[k]}`;
  const where = [place, circuit, t.source?.[k]].filter(Boolean).join(", ");
  return `${NOUNS[table]} ${numbersOf(table)[k]}${where && ` (${where})`} ${t.name?.[k] ?? ""}`.trim();
}

const power = (p, q) => `${fixed(p)} MW${q === undefined ? "" : `, ${fixed(q)} MVAr`}`;
const span = (low, high, digits) => `${fixed(low, digits)} to ${fixed(high, digits)}`;

function details(table, k) {
  const t = data[table];
  if (table === "bus") {
    const total = (column) => unitsAt[k].reduce((sum, unit) => sum + column[unit], 0);
    const price = (column) => fixed(column[k], priceDigits);
    return [
      t.vm
        ? `voltage ${fixed(t.vm[k], 4)} p.u. (${span(t.vmin[k], t.vmax[k], 3)}), ${fixed(t.va[k])}°`
        : `angle ${fixed(t.va[k])}°`,
      t.lmp_p?.[k] != null && `price ${price(t.lmp_p)} ${data.units.lmp_p}`,
      t.lmp_congestion?.[k] != null &&
        `of which energy ${price(t.lmp_energy)}${t.lmp_loss ? `, losses ${price(t.lmp_loss)}` : ""}, congestion ${price(t.lmp_congestion)}`,
      (t.pd[k] || t.qd?.[k]) && `load ${power(t.pd[k], t.qd?.[k])}`,
      unitsAt[k].length && `generation ${power(total(gen.pg), gen.qg && total(gen.qg))}`,
    ];
  }
  if (table === "gen") {
    return [
      `${fixed(t.pg[k])} MW (${span(t.pmin[k], t.pmax[k])})`,
      t.qg && `${fixed(t.qg[k])} MVAr (${span(t.qmin[k], t.qmax[k])})`,
    ];
  }
  if (table === "dcline") return [`takes ${fixed(t.pf[k])} MW, delivers ${fixed(t.pt[k])} MW`];
  return [
    t.is_switch[k] && "closed switch or bus tie",
    `in at bus ${t.from[k]}: ${power(t.pf[k], t.qf?.[k])}`,
    `in at bus ${t.to[k]}: ${power(t.pt[k], t.qt?.[k])}`,
    t.rating[k] == null ? "no rating" : `loading ${fixed(t.loading[k], 1)}% of ${t.rating[k]}`,
  ];
}

const describe = (table, k) => [title(table, k), ...details(table, k)].filter(Boolean).join("\n");

const showTip = (event, element) => tipAt(event, element && describe(...element));

for (const area of document.querySelectorAll("svg [data-table]")) {
  const { table } = area.dataset;
  tipBySlot(area, numbersOf(table).length, (k) => describe(table, k));
}
