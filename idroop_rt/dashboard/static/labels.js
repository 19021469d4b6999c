// Finding a place for each bus's label, where it covers no other label, no bus and as few branches as it can.

const GAP_PX = 2;
const SIDES = [[0, -1], [0, 1], [1, 0], [-1, 0], [1, -1], [-1, -1], [1, 1], [-1, 1]];

const overlaps = (a, b) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;

const boxAround = (x, y, width, height) => ({ x, left: x - width / 2, right: x + width / 2, top: y - height / 2, bottom: y + height / 2 });

function crosses(box, [x1, y1, x2, y2]) {
  if (!overlaps(box, { left: Math.min(x1, x2), right: Math.max(x1, x2), top: Math.min(y1, y2), bottom: Math.max(y1, y2) })) return false;
  const sides = [box.left, box.right].flatMap((x) => [box.top, box.bottom].map((y) => (x2 - x1) * (y - y1) - (y2 - y1) * (x - x1)));
  return Math.min(...sides) < 0 && Math.max(...sides) > 0;
}

/**
 * `buses` are in the order of their importance. Each has `x`, `y`, `radius`, and `sizes` from its least label to its fullest.
 * Returns for each its `box` and the `level` of the size that fits, which is -1 if none does.
 */
export function placeLabels(buses, branches, width, height) {
  const markers = buses.map(({ x, y, radius }) => boxAround(x, y, 2 * radius, 2 * radius));
  const placed = buses.map(() => ({ level: -1 }));
  const isFree = (box, own) =>
    box.left >= 0 && box.top >= 0 && box.right <= width && box.bottom <= height &&
    !markers.some((marker) => overlaps(box, marker)) &&
    !placed.some((other, index) => index !== own && other.box && overlaps(box, other.box));
  // Every bus gets its name before any gets more.
  for (let level = 0; buses.some(({ sizes }) => level < sizes.length); level++) {
    buses.forEach(({ x, y, radius, sizes }, index) => {
      if (level >= sizes.length || placed[index].level < level - 1) return;
      const [wide, high] = sizes[level], reach = radius + GAP_PX;
      const boxes = SIDES.map(([dx, dy]) => boxAround(x + dx * (reach + wide / 2), y + dy * (reach + high / 2), wide, high));
      const choices = boxes.filter((box) => isFree(box, index)).map((box) => [branches.filter((line) => crosses(box, line)).length, box]);
      if (choices.length) placed[index] = { level, box: choices.reduce((best, next) => (next[0] < best[0] ? next : best))[1] };
    });
  }
  return placed;
}
