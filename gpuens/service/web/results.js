// The chosen run's log, summary, plots and downloads, and the comparison of two runs.
const EXPORTS = {
  "Exceedance table (Excel)": "exceedance.xlsx",
  "Quantiles (CSV)": "quantiles.csv?format=rodeo",
  "Members (Parquet)": "members.parquet",
  "Members (NetCDF)": "members.nc",
};
let shown = { id: null, state: null, logOffset: 0 };

function nameOf({ request }) {
  const source = typeof request.job === "string" ? request.job.replace(/^(uploads|submitted\/\w+)\//, "") : request.job.title ?? "a job";
  return request.label ?? [`${request.kind} of ${source}`, request.method, request.year].filter(Boolean).join(", ");
}

function downloadsOf(job) {
  const route = `/api/jobs/${job.id}`;
  const links = { "Summary (text)": `${route}/files/summary.txt` };
  if (job.page) links["These plots (HTML)"] = job.page;
  if (job.request.kind === "guidance") links["All sites (CSV)"] = `${route}/files/summary.csv`;
  else if (job.request.kind === "traces") links["RiverWare (zip)"] = `${route}/exports/traces.zip?format=riverware`;
  else for (const [text, name] of Object.entries(EXPORTS)) links[text] = `${route}/exports/${name}`;
  return Object.entries(links).map(([text, href]) => element("a", { href, download: "", onclick: guarded(download) }, text));
}

// An export is made first, and its first byte asked for, so that a refusal shows with its cause.
async function download({ target: { href } }) {
  const trial = await fetch(href, { headers: { Range: "bytes=0-0" } });
  if (!trial.ok) throw new Error((await trial.json()).detail);
  element("a", { href, download: "" }).click();
}

async function showRun() {
  const id = location.hash.slice(1);
  byId("run").hidden = !id;
  if (!id) return;
  if (shown.id !== id) [shown, byId("log").textContent] = [{ id, state: null, logOffset: 0 }, ""];
  const job = await callApi(`/api/jobs/${encodeURIComponent(id)}`).catch((error) => {
    if (error.status) location.hash = "";
    throw error;
  });
  const log = await callApi(`/api/jobs/${job.id}/log?offset=${shown.logOffset}`);
  byId("log").append(log.text);
  shown.logOffset = log.next_offset;
  if (job.state === shown.state) return;
  const isFinished = job.state === "finished";
  byId("run-name").textContent = nameOf(job);
  byId("downloads").replaceChildren(...(isFinished ? ["Download: ", ...downloadsOf(job)] : []));
  byId("log-part").open = !isFinished;
  Object.assign(byId("summary-part"), { hidden: !isFinished, open: !job.page });
  if (isFinished) byId("summary").textContent = await callApi(`/api/jobs/${job.id}/files/summary.txt`);
  byId("plots").hidden = !job.page;
  if (job.page) byId("plots").contentWindow.location.replace(job.page);
  shown.state = job.state;
}

// The frame is as tall as its page, so that a phone has one thing to scroll.
byId("plots").onload = ({ target: frame }) => {
  const page = frame.contentDocument.documentElement;
  new ResizeObserver(() => { frame.height = page.offsetHeight + 1; }).observe(page);
};

async function compareRuns(first, second) {
  const answer = await callApi(`/api/comparisons?job=${first.id}&job=${second.id}`);
  const fixed = (value, places) => (value === null ? "-" : value.toFixed(places));
  const percent = (share) => (share === null ? "-" : `${Number((100 * share).toPrecision(3))}%`);
  byId("verdict").textContent = answer.summary.join(" ").replaceAll(first.id, "A").replaceAll(second.id, "B");
  byId("compared").textContent = `A: ${nameOf(first)}\nB: ${nameOf(second)}\nScore: ${answer.measure} (unit: ${answer.units}). Lower is better.\nThe skill and the verdict count only the cases in which neither fell back to climatology.`;
  byId("pairs").replaceChildren(...answer.pairs.filter((pair) => pair.forecast === first.id).map((pair) => {
    const interval = `${fixed(pair.method_skill_low, 3)} to ${fixed(pair.method_skill_high, 3)}`;
    const cells = [
      pair.issue, pair.cases, fixed(pair.score, 2), fixed(pair.against_score, 2),
      `${percent(pair.fallback_share)}, ${percent(pair.against_fallback_share)}`, `${pair.missing}, ${pair.against_missing}`,
      pair.method_cases, fixed(pair.method_skill, 3), interval, pair.verdict,
    ];
    return element("tr", {}, ...cells.map((cell) => element("td", {}, cell)));
  }));
  byId("comparison").hidden = false;
  byId("comparison").scrollIntoView();
}
