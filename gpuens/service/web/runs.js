// The list of runs, which is refreshed every second.
const RUNS_A_PAGE = 8;
const REFRESH_MILLISECONDS = 1000;
const ticked = new Map();
const rows = new Map(); // by job, so that a row that has not changed keeps its focus
const when = (time) => new Date(time).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
let runsOffset = 0;

function stateOf({ state, progress, error }) {
  if (!progress) return [element("span", { className: error ? "failed" : "" }, error ? `${state}: ${error}` : state)];
  const bar = element("progress", progress.total ? { value: progress.done, max: progress.total } : {});
  return [progress.total ? `${progress.stage}, ${progress.done} of ${progress.total}` : progress.stage, bar];
}

function rowOf(job) {
  const tick = element("input", { type: "checkbox", ariaLabel: `Compare ${nameOf(job)}`, checked: ticked.has(job.id) });
  tick.disabled = !job.archive || job.request.kind !== "hindcast";
  tick.onchange = () => {
    if (tick.checked) ticked.set(job.id, job);
    else ticked.delete(job.id);
    byId("compare").disabled = ticked.size !== 2;
  };
  const link = element("a", { href: `#${job.id}`, onclick: guarded(() => openRun(job.id)) }, nameOf(job));
  const state = element("div", { className: "note" }, `${when(job.submitted)}${job.schedule ? `, by ${job.schedule}` : ""} · `);
  const isActive = ["queued", "running"].includes(job.state);
  const action = isActive ? "Cancel" : job.state !== "finished" || job.error ? "Resume" : null;
  const onclick = guarded(() => callApi(`/api/jobs/${job.id}/${action.toLowerCase()}`, "POST").then(refresh));
  const button = element("button", { hidden: !action || !settings.mayWrite, onclick }, action ?? "");
  const row = element("li", {}, tick, element("div", {}, link, state), button);
  Object.assign(row.dataset, { id: job.id, state: job.state });
  return Object.assign(row, { now: state.appendChild(element("span", {})) });
}

async function showRuns() {
  const page = await callApi(`/api/jobs?limit=${RUNS_A_PAGE}&offset=${runsOffset}`);
  const wanted = page.items.map((job) => {
    if (rows.get(job.id)?.dataset.state !== job.state) rows.set(job.id, rowOf(job));
    rows.get(job.id).now.replaceChildren(...stateOf(job));
    return Object.assign(rows.get(job.id), { ariaCurrent: `${location.hash === `#${job.id}`}` });
  });
  const present = [...byId("runs").children];
  if (present.length !== wanted.length || wanted.some((row, n) => row !== present[n])) byId("runs").replaceChildren(...wanted);
  byId("no-runs").hidden = page.total > 0;
  byId("newer").hidden = !runsOffset;
  byId("older").hidden = page.next_offset === null;
  const { items } = await callApi("/api/schedules");
  byId("schedules").textContent = items.map((one) => `Scheduled: ${one.name}, next at ${when(one.next_run)}`).join("\n");
}

// Refreshes follow one another, so that an older answer cannot overwrite a newer one.
let refreshing = Promise.resolve();
function refresh() {
  return (refreshing = refreshing.then(showRuns).then(showRun).then(
    () => { if (byId("problem").textContent === NO_ANSWER) showProblem(""); },
    (error) => showProblem(error.message),
  ));
}

async function openRun(id) {
  location.hash = id;
  await refresh();
  byId("run").scrollIntoView({ block: shown.state === "finished" ? "start" : "nearest" });
}

const turnPage = (pages) => guarded(() => { runsOffset = Math.max(0, runsOffset + pages * RUNS_A_PAGE); return refresh(); });
[byId("newer").onclick, byId("older").onclick] = [turnPage(-1), turnPage(1)];
byId("compare").onclick = guarded(() => compareRuns(...ticked.values()));
(async function keepFresh() {
  await refresh();
  setTimeout(keepFresh, REFRESH_MILLISECONDS);
})();
