// The helpers of the other scripts: making elements, calling the API, and showing errors.
const byId = (id) => document.getElementById(id);
const settings = JSON.parse(byId("settings").textContent);

// Make an element. Children that are strings stay text, and are never parsed as HTML.
function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function showProblem(message) {
  Object.assign(byId("problem"), { textContent: message, hidden: !message });
}

const NO_ANSWER = "The service does not answer. Its jobs carry on when it is back.";
async function callApi(route, method = "GET", body = undefined) {
  const headers = { "X-Requested-With": "gpuens" };
  if (body && !(body instanceof Blob)) [headers["Content-Type"], body] = ["application/json", JSON.stringify(body)];
  const response = await fetch(route, { method, headers, body }).catch(() => { throw new Error(NO_ANSWER); });
  if (response.status === 401) location.reload();
  const answer = response.headers.get("Content-Type") === "application/json" ? await response.json() : await response.text();
  if (!response.ok) throw Object.assign(new Error(answer.detail ?? response.statusText), { status: response.status });
  return answer;
}

// Wrap an event handler, so that its error is shown and its button is disabled while it runs.
const guarded = (action) => async (event) => {
  event?.preventDefault();
  const button = event?.submitter ?? event?.target.closest("button");
  showProblem("");
  if (button) button.disabled = true;
  await action(event).catch((error) => showProblem(error.message));
  if (button) button.disabled = false;
};

byId("sign-out").onclick = guarded(async () => { await callApi("/sign-out", "POST"); location.reload(); });
