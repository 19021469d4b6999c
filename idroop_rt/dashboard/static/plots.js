import { isMarked } from "./shared.js";

// The figures' colours, one of each name.
const COLOURS = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#000000", "#8C510A", "#E41A1C"];
const BAND = "#9AA3AD";
const MOST_LINES = 14;
const MOST_MARKS = 12;
const MARK_PX = 48;
const MARGINS_PX = 100;
const FREQUENCY = 1, POWER = 2; // places in a sample, after its time

// Plotly reads a few HTML tags in its labels.
const literal = (text) => String(text).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

/** Events whose numbers would touch share one label. */
function markGroups(events, apart_s) {
  const groups = [];
  for (const event of events) {
    if (groups.length && event.t_s - groups.at(-1)[0].t_s <= apart_s) groups.at(-1).push(event);
    else groups.push([event]);
  }
  return groups;
}

export function drawPlots(element, setup, samples, events, agents, chosen) {
  const x = samples.map((sample) => sample[0]);
  const machines = setup.diagram.buses.filter((one) => one.machine).map((one) => one.bus);
  // A new agent comes last, so every other bus keeps its colour.
  const buses = [...new Set([...machines, ...agents.keys()])].filter((bus) => setup.buses.includes(bus));
  const traces = [];
  for (const [place, yaxis] of [[FREQUENCY, "y"], [POWER, "y2"]]) {
    const line = (name, y, look) => traces.push({ x, y, yaxis, name, legendgroup: name, showlegend: place === FREQUENCY, mode: "lines", ...look });
    const ofBus = (bus, look) => {
      const column = setup.buses.indexOf(bus);
      line(literal(bus), samples.map((sample) => sample[place][column]), { line: look });
    };
    if (buses.length <= MOST_LINES) {
      buses.forEach((bus, index) => ofBus(bus, { color: COLOURS[index % 7], dash: index < 7 ? "solid" : "dash", width: bus === chosen ? 2.5 : 1.2 }));
      continue;
    }
    const extreme = (pick) => samples.map((sample) => pick(...sample[place].filter((value) => value !== null)));
    line("all buses", extreme(Math.min), { line: { color: BAND, width: 1 }, showlegend: false });
    line("all buses", extreme(Math.max), { line: { color: BAND, width: 1 }, fill: "tonexty" });
    if (setup.buses.includes(chosen)) ofBus(chosen, { color: COLOURS[0], width: 2 });
  }
  const marked = events.filter((event) => isMarked(event) && event.t_s >= x[0]).slice(-MOST_MARKS);
  const axis = (text, more) => ({ title: { text, standoff: 8 }, automargin: true, zeroline: false, ...more });
  const layout = {
    margin: { l: 10, r: 10, t: 24, b: 10 },
    font: { family: "system-ui, sans-serif", size: 11 },
    uirevision: "kept",
    legend: { tracegroupgap: 0 },
    xaxis: axis("Time (s)", { anchor: "y2" }),
    yaxis: axis("Frequency (Hz)", { domain: [0.53, 1], tickformat: ".3f" }),
    yaxis2: axis("Power (MW)", { domain: [0, 0.47] }),
    shapes: marked.map(({ t_s }) => ({ type: "line", x0: t_s, x1: t_s, yref: "paper", y0: 0, y1: 1, line: { color: "#777", width: 1, dash: "dot" } })),
    annotations: markGroups(marked, (MARK_PX * (x.at(-1) - x[0])) / Math.max(1, element.clientWidth - MARGINS_PX)).map((group) => ({
      x: group[0].t_s, yref: "paper", y: 1, yanchor: "bottom", showarrow: false, font: { size: 10, color: "#39424b" },
      text: `#${group[0].number}${group.length > 1 ? `–${group.at(-1).number}` : ""}`,
    })),
  };
  return Plotly.react(element, traces, layout, { displayModeBar: false, responsive: true });
}
