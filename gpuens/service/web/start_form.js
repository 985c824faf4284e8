// The form that uploads files and starts a run.
const form = byId("start");
const isJobFile = (name) => /\.toml(\.txt)?$/i.test(name);

async function listData(chosen) {
  const names = [];
  for (let offset = 0; offset !== null;) {
    const page = await callApi(`/api/data?limit=1000&offset=${offset}`);
    names.push(...page.items.map((file) => file.name));
    offset = page.next_offset;
  }
  const group = (label, listed) => element("optgroup", { label }, ...listed.map((name) => new Option(name, name)));
  const tables = names.filter((name) => !isJobFile(name));
  byId("job").replaceChildren(group("Jobs", names.filter(isJobFile)), group("Tables", tables));
  byId("official").replaceChildren(new Option("none", ""), group("Tables", tables));
  if (chosen) byId("job").value = chosen;
  await offerColumns();
}

async function offerColumns() {
  const name = byId("job").value;
  byId("target").replaceChildren();
  showFields();
  if (!name || isJobFile(name)) return;
  const { columns } = await callApi(`/api/checks?job=${encodeURIComponent(name)}`);
  if (name !== byId("job").value) return;
  const numbers = Object.keys(columns).filter((column) => columns[column].kind === "number");
  byId("target").replaceChildren(new Option("choose one", ""), ...numbers.map((column) => new Option(column, column)));
}

function showFields() {
  for (const name of ["target", "units", "year", "official"]) {
    const field = form.elements[name];
    const isJobsOwn = ["target", "units"].includes(name) && isJobFile(byId("job").value);
    field.disabled = isJobsOwn || !settings.options[byId("kind").value].includes(name);
    field.parentNode.hidden = field.disabled;
  }
}

async function start(request) {
  const job = await callApi("/api/jobs", "POST", request);
  runsOffset = 0;
  await openRun(job.id);
}

byId("job").onchange = guarded(offerColumns);
byId("kind").onchange = showFields;
byId("demo").onclick = guarded(() => start({ job: settings.demo }));
form.onsubmit = guarded(() => {
  const given = [...new FormData(form)].filter(([, value]) => value !== "");
  const typed = ([name, value]) => [name, form.elements[name].type === "number" ? Number(value) : value];
  return start(Object.fromEntries(given.map(typed)));
});
byId("upload").onchange = guarded(async () => {
  const [file] = byId("upload").files;
  if (!file) return;
  byId("upload").value = ""; // so that the same file, corrected, can be chosen again
  const route = `/api/data/uploads/${encodeURIComponent(file.name)}`;
  const stored = await callApi(route, "PUT", file).catch((error) => {
    if (error.status !== 409 || !confirm(`Replace the earlier ${file.name}?`)) throw error;
    return callApi(`${route}?replace=true`, "PUT", file);
  });
  const names = stored.map((one) => one.name);
  await listData(names.find(isJobFile) ?? names[0]);
});
if (settings.mayWrite) guarded(() => listData(settings.demo))();
