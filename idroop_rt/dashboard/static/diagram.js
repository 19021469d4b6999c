import { controllerOf, fixed, isTroubled } from "./shared.js";

const MARGIN_PX = 30;
// Pixels of diagram for each bus, below which first the details and then the names are left to a hover or a click.
const ROOM_FOR_DETAILS = 5000;
const ROOM_FOR_NAMES = 1600;
const LEAST_FULL_COLOUR_HZ = 0.05;

function add(parent, tag, attributes = {}) {
  const element = parent.appendChild(document.createElementNS("http://www.w3.org/2000/svg", tag));
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return element;
}

export class Diagram {
  constructor(svg, setup, onChoose) {
    Object.assign(this, { svg, setup, onChoose, marks: new Map() });
    new ResizeObserver(() => this.draw()).observe(svg);
  }

  draw() {
    const { svg } = this, { buses, branches } = this.setup.diagram;
    const x = (unit) => MARGIN_PX + unit * (svg.clientWidth - 2 * MARGIN_PX);
    const y = (unit) => MARGIN_PX + (1 - unit) * (svg.clientHeight - 2.1 * MARGIN_PX);
    const room = (svg.clientWidth * svg.clientHeight) / buses.length;
    const radius = Math.max(2, Math.min(6, Math.sqrt(room) / 11));
    svg.replaceChildren();
    svg.classList.toggle("crowded", room < ROOM_FOR_DETAILS);
    svg.classList.toggle("packed", room < ROOM_FOR_NAMES);
    for (const [x1, y1, x2, y2] of branches) add(svg, "line", { class: "branch", x1: x(x1), y1: y(y1), x2: x(x2), y2: y(y2) });
    for (const { bus, xy, machine } of buses) {
      const group = add(svg, "g", { class: "bus", "data-bus": bus, transform: `translate(${x(xy[0])} ${y(xy[1])})` });
      add(group, "circle", { class: "ring", r: 1.4 * radius + 2 });
      const square = { x: -radius, y: -radius, width: 2 * radius, height: 2 * radius };
      const body = add(group, machine ? "rect" : "circle", { class: "body", fill: "#fff", ...(machine ? square : { r: radius }) });
      add(group, "text", { class: "name", y: -1.4 * radius - 4 }).textContent = bus;
      const [first, second] = [11, 20].map((down) => add(group, "text", { class: "detail", y: 1.4 * radius + down }));
      group.addEventListener("click", () => this.onChoose(bus));
      this.marks.set(bus, { group, body, first, second });
    }
    if (this.last) this.show(...this.last);
  }

  show(frequencies, agents, chosen) {
    this.last = [frequencies, agents, chosen];
    const nominal = this.setup.f_nominal_hz;
    const fullHz = Math.max(LEAST_FULL_COLOUR_HZ, ...[...frequencies.values()].map((hz) => Math.abs(hz - nominal)));
    for (const [bus, { group, body, first, second }] of this.marks) {
      const hz = frequencies.get(bus), agent = agents.get(bus), part = ((hz ?? nominal) - nominal) / fullHz;
      body.setAttribute("fill", `color-mix(in srgb, ${part < 0 ? "#d55e00" : "#0072b2"} ${Math.round(100 * Math.abs(part))}%, white)`);
      first.textContent = hz === undefined ? "" : fixed(hz, 3);
      second.textContent = controllerOf(agent) + (isTroubled(agent) ? `: ${agent.health}` : "");
      group.dataset.health = agent?.health ?? "none";
      group.classList.toggle("troubled", isTroubled(agent));
      if (bus === chosen && group.nextSibling) this.svg.append(group); // on top of its neighbours
      group.classList.toggle("chosen", bus === chosen);
    }
  }
}
