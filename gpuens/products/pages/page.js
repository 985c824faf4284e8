"use strict";
const byId = (id) => document.getElementById(id);
const content = JSON.parse(byId("content").textContent);
const siteRows = [...byId("sites").tBodies[0].rows];
const AXIS_WIDTH = 70;
const drawn = {};
let chosen = null;

// Draws follow one another, so that a quick second choice cannot be overtaken by the first.
let pending = Promise.resolve();
function enqueue(step) {
  document.body.dataset.state = "drawing";
  const last = (pending = pending.then(step).then(
    () => { if (pending === last) document.body.dataset.state = "ready"; },
    (error) => { byId("site-note").textContent = `The plots failed: ${error}`; console.error(error); },
  ));
}

// Narrow a chart to fit the page. Scaling it down would make its text too small on a phone.
function fitted(spec) {
  const room = Math.max(240, byId("site").clientWidth - AXIS_WIDTH);
  if (spec.width <= room) return spec;
  const config = { ...spec.config, legend: { ...spec.config?.legend, columns: 3 } };
  return { ...spec, width: room, config };
}

async function draw(kind, spec) {
  drawn[kind]?.finalize();
  drawn[kind] = await vegaEmbed(byId(kind), fitted(spec), { actions: false, renderer: "svg" });
  return drawn[kind].view;
}

// These two undo packing.py.
function decode(code) {
  if (code === 0 || code === 1) return code ? null : 0;
  const size = Math.abs(code);
  return Math.sign(code) * Number(`${1000 + (size % 9000)}e${Math.floor(size / 9000) - 99 - 3}`);
}

async function unpack(packed) {
  const gzipped = Uint8Array.from(atob(packed), (letter) => letter.charCodeAt(0));
  const stream = new Blob([gzipped]).stream().pipeThrough(new DecompressionStream("gzip"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const start = bytes.indexOf("\n".charCodeAt(0)) + 1;
  const { rows, exact, floats } = JSON.parse(new TextDecoder().decode(bytes.subarray(0, start)));
  const plane = rows * floats.length;
  const step = (at) => [0, 1, 2, 3].reduce((sum, n) => sum | (bytes[start + n * plane + at] << (8 * n)), 0);
  return Array.from({ length: rows }, (_, row) => {
    let code = 0;
    return Object.fromEntries([
      ...Object.entries(exact).map(([name, values]) => [name, values[row]]),
      ...floats.map((name, column) => [name, decode((code += step(column * rows + row)))]),
    ]);
  });
}

// Fill a menu. It keeps the reader's choice if it can, or else takes the preferred or last value.
function offer(select, values, preferred) {
  const distinct = [...new Set(values.map(String))];
  const kept = [select.value, preferred].find((value) => distinct.includes(value));
  select.replaceChildren(...distinct.map((value) => new Option(value)));
  select.value = kept ?? distinct.at(-1);
}

function chosenForecast(forecasts) {
  offer(byId("issue"), forecasts.map((row) => row.issue), content.defaultIssue);
  const issue = byId("issue").value;
  offer(byId("year"), forecasts.filter((row) => row.issue === issue).map((row) => row.year));
  return { issue, year: Number(byId("year").value) };
}

async function drawSite() {
  const { label, datasets } = chosen;
  const forecasts = datasets.forecasts ?? datasets.daily;
  const values = content.defaultIssue ? chosenForecast(forecasts) : {};
  byId("site-note").textContent = forecasts.length ? "" : "This site has no forecasts.";
  for (const [kind, spec] of Object.entries(content.siteCharts)) {
    byId(kind).style.display = forecasts.length ? "" : "none";
    if (!forecasts.length) continue;
    const params = (spec.params ?? []).map((param) => ({ ...param, value: values[param.name] }));
    const title = { ...spec.title, subtitle: [label, ...spec.title.subtitle.slice(1)] };
    await draw(kind, structuredClone({ ...spec, title, params, datasets }));
  }
}

function chooseSite(index, scroll) {
  siteRows.forEach((row, other) => { row.ariaCurrent = other === index ? "true" : null; });
  enqueue(async () => {
    chosen = { label: content.labels[index], datasets: {} };
    for (const [name, table] of Object.entries(content.packed[index])) chosen.datasets[name] = await unpack(table);
    byId("site-label").textContent = chosen.label;
    byId("data-notes").textContent = (content.siteNotes[index] ?? []).join("\n");
    byId("workbook")?.setAttribute("href", content.workbooks[index]);
    await drawSite();
    if (scroll) byId("site").scrollIntoView();
  });
}

function sortBy(heading) {
  const sign = heading.ariaSort === "ascending" ? -1 : 1;
  for (const other of heading.parentNode.cells) other.ariaSort = null;
  heading.ariaSort = sign > 0 ? "ascending" : "descending";
  const collator = new Intl.Collator(undefined, { numeric: true });
  const order = (...rows) => {
    const [a, b] = rows.map((row) => row.cells[heading.cellIndex]);
    const [x, y] = [a.dataset.value, b.dataset.value];
    if (x === undefined) return sign * collator.compare(a.textContent, b.textContent);
    return x === "" || y === "" ? (x === "") - (y === "") : sign * (x - y); // blanks go last
  };
  byId("sites").tBodies[0].replaceChildren(...[...siteRows].sort(order));
}

byId("sites").addEventListener("click", ({ target }) => {
  const heading = target.closest("th");
  const index = siteRows.indexOf(target.closest("tr"));
  if (heading) sortBy(heading);
  else if (index >= 0) chooseSite(index, true);
});
byId("find").addEventListener("input", ({ target }) => {
  const wanted = target.value.trim().toLowerCase();
  siteRows.forEach((row, index) => { row.hidden = !content.labels[index].toLowerCase().includes(wanted); });
});
for (const id of ["issue", "year"]) byId(id)?.addEventListener("change", () => enqueue(drawSite));

enqueue(async () => {
  for (const [kind, spec] of Object.entries(content.overall)) {
    (await draw(kind, spec)).addEventListener("click", (_, item) => {
      const index = content.sites.indexOf(item?.datum?.site);
      if (index >= 0) chooseSite(index, true);
    });
  }
});
// Start at the first site whose first score column is above zero: one that has forecasts.
chooseSite(Math.max(0, siteRows.findIndex((row) => Number(row.cells[2].dataset.value) > 0)), false);
