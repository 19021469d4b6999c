import { Diagram } from "./diagram.js";
import { drawPlots } from "./plots.js";
import { byId, controllerOf, describeEvent, describeWait, fixed, isMarked, isTroubled } from "./shared.js";

const POLL_MS = 250;
const PLOT_EVERY_MS = 500;
const ANSWER_WITHIN_MS = 5000;
const STILL_AFTER_MS = 3000;
const MOST_EVENTS = 200;
const NO_OUTAGES = { open_branches: [], tripped_machines: [], partly_tripped_machines: [] }; // an older server tells none

const token = location.hash.slice(1);
const run = { setup: null, diagram: null, samples: [], events: [], status: null, seen: 0, marks: 0, chosen: null, plottedMs: 0, movedMs: 0 };

class NoAnswer extends Error {}

async function fetchJson(path, options = { signal: AbortSignal.timeout(ANSWER_WITHIN_MS) }) {
  let response, body;
  try {
    response = await fetch(path, options);
    body = await response.json();
  } catch {
    throw new NoAnswer("Connection lost: the run has ended, or its dashboard has stopped");
  }
  if (!response.ok) throw new Error(body.error);
  return body;
}

function showPhase(phase, text) {
  document.body.dataset.phase = phase;
  byId("phase").textContent = text;
  byId("actions").disabled = !token || !["live", "still"].includes(phase);
}

function tell(text, refused = false) {
  byId("outcome").textContent = text;
  byId("outcome").className = refused ? "refused" : "";
}

function begin(setup) {
  const buses = setup.diagram.buses.map((one) => one.bus);
  Object.assign(run, { setup, chosen: setup.buses[0], diagram: new Diagram(byId("diagram"), setup, choose) });
  document.title = byId("scenario").textContent = setup.scenario;
  byId("bus").replaceChildren(...buses.map((bus) => new Option(bus, bus, false, bus === run.chosen)));
  byId("bus").onchange = () => choose(buses[byId("bus").selectedIndex]);
  byId("controller").replaceChildren(...setup.controllers.map((name) => new Option(name, name, false, name === "idroop")));
  if (!token) tell("Read only. To use the controls, open the whole address that the command printed.");
}

function choose(bus) {
  run.chosen = byId("bus").value = bus;
  render(true);
}

function agentRow(agent) {
  const row = document.createElement("tr");
  row.classList.toggle("troubled", isTroubled(agent));
  const timing = [fixed(agent.round_trip_last_ms, 2), fixed(agent.round_trip_max_ms, 2)];
  const cells = [agent.bus, controllerOf(agent) || "–", agent.health, fixed(agent.f_hz, 4), fixed(agent.p_mw, 2), agent.missed, ...timing];
  for (const text of cells) row.insertCell().textContent = text;
  return row;
}

function render(urgent) {
  const { setup, status, samples, chosen } = run, [t_s = 0, hz = []] = samples.at(-1) ?? [];
  const agents = new Map(status.agents.map((agent) => [agent.bus, agent]));
  const frequencies = new Map(hz.map((value, index) => [setup.buses[index], value]));
  const slowestMs = Math.max(0, ...status.agents.map((agent) => agent.round_trip_max_ms));
  byId("time").textContent = `${fixed(t_s, 1)} of ${setup.duration_s} s`;
  byId("frequency").textContent = `${fixed(status.mean_hz, 4)} Hz`;
  byId("missed").textContent = `${status.missed_steps} steps`;
  byId("round-trip").textContent = `${fixed(slowestMs || null, 2)} ms`;
  byId("chosen").textContent = `${fixed(frequencies.get(chosen), 4)} Hz, ${controllerOf(agents.get(chosen)) || "no controller"}`;
  byId("agents").replaceChildren(...status.agents.map(agentRow));
  run.diagram.show(frequencies, agents, status.outages ?? NO_OUTAGES, chosen);
  if (urgent || performance.now() - run.plottedMs > PLOT_EVERY_MS) {
    drawPlots(byId("plot"), setup, samples, run.events, agents, chosen);
    run.plottedMs = performance.now();
  }
}

function take(news) {
  run.samples = [...run.samples, ...news.samples].slice(-run.setup.kept);
  for (const event of news.events.filter(isMarked)) event.number = ++run.marks;
  run.events = [...run.events, ...news.events].slice(-MOST_EVENTS);
  Object.assign(run, { seen: news.seen, status: news.status });
  if (news.samples.length) run.movedMs = performance.now();
  if (news.events.length) {
    const text = (event) => `${fixed(event.t_s, 2)} s  ${describeEvent(event)}${event.number ? ` (#${event.number})` : ""}`;
    const item = (event) => Object.assign(document.createElement("li"), { textContent: text(event) });
    byId("events").replaceChildren(...run.events.map(item).reverse());
  }
  render(news.phase !== "live");
}

/** Returns whether there can be more. */
async function poll() {
  const news = await fetchJson(`api/news?seen=${run.seen}`);
  if (news.status) {
    if (!run.setup) begin(await fetchJson("api/setup"));
    take(news);
  }
  const still = performance.now() - run.movedMs > STILL_AFTER_MS + (1000 * run.setup?.every_s) / run.setup?.speed;
  if (news.phase === "connecting") showPhase("connecting", "Waiting for the server");
  else if (news.phase === "ended") showPhase("ended", news.reason.replace(/^t/, "T"));
  else if (news.phase === "lost") showPhase("lost", `Connection lost: ${news.reason}`);
  else if (news.status.waiting_for?.length) showPhase("still", describeWait(news.status.waiting_for));
  else if (!run.samples.length || still) showPhase("still", "The grid is waiting for its agents");
  else showPhase("live", run.setup.clock === "realtime" ? "Live, in real time" : "Live, in lockstep");
  return ["connecting", "live"].includes(news.phase);
}

async function act(event) {
  tell(`${describeEvent(event)} …`);
  try {
    const headers = { Authorization: `Bearer ${token}`, "Content-Type": "application/json" };
    const result = await fetchJson("api/event", { method: "POST", headers, body: JSON.stringify(event) });
    tell(`Done at ${result.t_s} s: ${describeEvent(event)}`);
  } catch (error) {
    tell(error.message, true);
  }
}

byId("deploy").onclick = () => act({ kind: "deploy", bus: run.chosen, controller: byId("controller").value, params: byId("params").value });
byId("withdraw").onclick = () => act({ kind: "withdraw", bus: run.chosen });
byId("disturb").onclick = () => {
  const p_mw = byId("step").valueAsNumber;
  return Number.isFinite(p_mw) ? act({ kind: "power_step", bus: run.chosen, p_mw }) : tell("Give the step in MW.", true);
};

for (let more = true; more; await new Promise((resume) => setTimeout(resume, POLL_MS))) {
  try {
    more = await poll();
  } catch (error) {
    if (!(error instanceof NoAnswer)) throw error;
    showPhase("lost", error.message);
  }
}
