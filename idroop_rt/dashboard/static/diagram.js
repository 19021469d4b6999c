import { placeLabels } from "./labels.js";
import { controllerOf, fixed, isTroubled } from "./shared.js";

const MARGIN_PX = 30;
const LINE_PX = 11;
// Pixels of diagram for each bus, below which only buses with an agent or an outage get details, and then names.
const ROOM_FOR_DETAILS = 5000;
const ROOM_FOR_NAMES = 1600;
const LEAST_FULL_COLOUR_HZ = 0.05;

const ruler = document.createElement("canvas").getContext("2d");
ruler.font = "600 10px system-ui, sans-serif";

function add(parent, tag, attributes = {}) {
  const element = parent.appendChild(document.createElementNS("http://www.w3.org/2000/svg", tag));
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return element;
}

const cross = (size) => `M${-size} ${-size}L${size} ${size}M${-size} ${size}L${size} ${-size}`;

export class Diagram {
  constructor(svg, setup, onChoose) {
    Object.assign(this, { svg, setup, onChoose, marks: new Map(), lines: [] });
    new ResizeObserver(() => this.draw()).observe(svg);
  }

  draw() {
    const { svg } = this, { buses, branches } = this.setup.diagram;
    const x = (unit) => MARGIN_PX + unit * (svg.clientWidth - 2 * MARGIN_PX);
    const y = (unit) => MARGIN_PX + (1 - unit) * (svg.clientHeight - 2 * MARGIN_PX);
    this.room = (svg.clientWidth * svg.clientHeight) / buses.length;
    const radius = Math.max(2, Math.min(6, Math.sqrt(this.room) / 11));
    svg.replaceChildren();
    this.lines = branches.map(({ xy, circuits }) => {
      const ends = [x(xy[0]), y(xy[1]), x(xy[2]), y(xy[3])], [x1, y1, x2, y2] = ends, group = add(svg, "g", { class: "branch" });
      add(group, "line", { x1, y1, x2, y2 });
      add(group, "path", { class: "cross", d: cross(4), transform: `translate(${(x1 + x2) / 2} ${(y1 + y2) / 2})` });
      return { group, ends, circuits };
    });
    for (const { bus, xy, machine } of buses) {
      const place = { x: x(xy[0]), y: y(xy[1]), radius };
      const group = add(svg, "g", { class: "bus", "data-bus": bus, transform: `translate(${place.x} ${place.y})` });
      add(group, "circle", { class: "ring", r: 1.4 * radius + 2 });
      const square = { x: -radius, y: -radius, width: 2 * radius, height: 2 * radius };
      const body = add(group, machine ? "rect" : "circle", { class: "body", fill: "#fff", ...(machine ? square : { r: radius }) });
      if (machine) add(group, "path", { class: "cross", d: cross(radius + 2) });
      const label = add(group, "g");
      const texts = [0, 1, 2].map((row) => add(label, "text", { class: row ? "detail" : "name", y: (row + 1) * LINE_PX - 2 }));
      texts[0].textContent = bus;
      group.addEventListener("click", () => this.onChoose(bus));
      this.marks.set(bus, { group, body, label, texts, place });
    }
    this.arrangedFor = null;
    if (this.last) this.show(...this.last);
  }

  show(frequencies, agents, outages, chosen) {
    this.last = [frequencies, agents, outages, chosen];
    const nominal = this.setup.f_nominal_hz;
    const fullHz = Math.max(LEAST_FULL_COLOUR_HZ, ...[...frequencies.values()].map((hz) => Math.abs(hz - nominal)));
    for (const { group, circuits } of this.lines) {
      const open = circuits.filter((index) => outages.open_branches.includes(index)).length;
      group.dataset.outage = open ? (open === circuits.length ? "whole" : "part") : "none";
    }
    for (const [bus, { group, body, texts }] of this.marks) {
      const hz = frequencies.get(bus), agent = agents.get(bus), part = ((hz ?? nominal) - nominal) / fullHz;
      const outage = outages.tripped_machines.includes(bus) ? "whole" : outages.partly_tripped_machines.includes(bus) ? "part" : "none";
      body.setAttribute("fill", `color-mix(in srgb, ${part < 0 ? "#d55e00" : "#0072b2"} ${Math.round(100 * Math.abs(part))}%, white)`);
      const law = controllerOf(agent) + (isTroubled(agent) ? `: ${agent.health}` : "");
      const state = [{ whole: "tripped", part: "unit tripped" }[outage], law].filter(Boolean).join(", ");
      [texts[1].textContent, texts[2].textContent] = [state, hz === undefined ? "" : fixed(hz, 3), ""].slice(state ? 0 : 1);
      Object.assign(group.dataset, { health: agent?.health ?? "none", outage, state });
      group.classList.toggle("troubled", isTroubled(agent));
      if (bus === chosen && group.nextSibling) this.svg.append(group); // on top of its neighbours
      group.classList.toggle("chosen", bus === chosen);
    }
    this.arrange(chosen);
  }

  /** Only when a label's words have changed, so that labels stand still. One that has no room shows on a hover. */
  arrange(chosen) {
    const marks = [...this.marks].map(([bus, mark]) => ({ ...mark, rank: bus === chosen ? 0 : mark.group.dataset.state ? 1 : 2 }));
    const words = JSON.stringify(marks.map(({ group, rank }) => [rank, group.dataset.state]));
    if (words === this.arrangedFor) return;
    this.arrangedFor = words;
    marks.sort((a, b) => a.rank - b.rank);
    const wanted = marks.map(({ texts, place, rank, group }) => {
      const rows = rank < 2 || this.room >= ROOM_FOR_DETAILS ? (group.dataset.state ? 3 : 2) : this.room >= ROOM_FOR_NAMES ? 1 : 0;
      const widths = texts.slice(0, rows).map((text) => ruler.measureText(text.textContent || "00.000").width);
      const radius = group.dataset.health === "none" ? place.radius + 1 : 1.4 * place.radius + 3;
      return { ...place, radius, sizes: widths.map((_, row) => [Math.max(...widths.slice(0, row + 1)) + 2, (row + 1) * LINE_PX + 1]) };
    });
    const placed = placeLabels(wanted, this.lines.map(({ ends }) => ends), this.svg.clientWidth, this.svg.clientHeight);
    marks.forEach(({ label, texts, place }, index) => {
      const { level, box = { x: place.x, top: place.y + wanted[index].radius } } = placed[index];
      label.setAttribute("transform", `translate(${box.x - place.x} ${box.top - place.y})`);
      texts.forEach((text, row) => text.classList.toggle("no-room", row > level));
    });
  }
}
