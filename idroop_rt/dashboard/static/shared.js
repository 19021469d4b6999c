// Names come from files and agents, so they only ever reach the page as text.

export const byId = (id) => document.getElementById(id);

export const fixed = (value, digits) => (typeof value === "number" ? value.toFixed(digits) : "–");

export const isTroubled = (agent) => Boolean(agent) && !["running", "idle"].includes(agent.health);

/** A bus's controller without its file or module, or "" if it has none. */
export const controllerOf = (agent) => (!agent || agent.health === "idle" ? "" : agent.controller.split(":").pop());

/** Whether the plots mark an event, with its number in the list. */
export const isMarked = (event) => Boolean(event.origin) || event.kind === "agent_failed";

const MAX_BUSES_NAMED = 10;

export function describeWait(buses) {
  const more = buses.length > MAX_BUSES_NAMED ? ` and ${buses.length - MAX_BUSES_NAMED} more` : "";
  return `The grid is waiting for ${buses.length === 1 ? "bus" : "buses"} ${buses.slice(0, MAX_BUSES_NAMED).join(", ")}${more}`;
}

export function describeEvent(event) {
  const place = event.buses ? event.buses.join("–") : event.bus;
  const size = event.kind === "bus_fault" ? `${event.duration_s} s` : event.p_mw === undefined ? undefined : `${event.p_mw} MW`;
  const what = event.controller?.split(":").pop() ?? size ?? (event.unit === undefined ? event.reason : `unit ${event.unit}`);
  return `${event.kind.replaceAll("_", " ")}${place === undefined ? "" : ` at ${place}`}${what ? `: ${what}` : ""}`;
}
