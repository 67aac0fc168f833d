import { svg } from './dom.js';

const height = 100;

// runs returns [first, end) for each stretch of values that pass the test.
function runs(values, test) {
  const found = [];
  values.forEach((value, i) => {
    if (!test(value)) return;
    if (found.at(-1)?.[1] === i) found.at(-1)[1]++;
    else found.push([i, i + 1]);
  });
  return found;
}

// chart draws a value for each step; null is unknown, and shaded. scale maps a
// value to 0..1. Values above limit are marked. point(i) follows the pointer.
export function chart({ values, scale, limit = Infinity, description, pointed, point }) {
  const y = (value) => (height - 2 - (height - 6) * scale(value)).toFixed(1);
  const outline = ([first, end]) => values.slice(first, end).map((value, i) => `V${y(value)}H${first + i + 1}`).join('');
  const areas = (className, test) => runs(values, (value) => value !== null && test(value)).map((run) => [
    svg('path', { class: `area ${className}`, d: `M${run[0]} ${height}${outline(run)}V${height}z` }),
    svg('path', { class: `line ${className}`, d: `M${run[0]} ${y(values[run[0]])}${outline(run)}` }),
  ]);
  function onpointermove(event) {
    const box = event.currentTarget.getBoundingClientRect();
    point(Math.max(0, Math.min(values.length - 1, Math.floor((values.length * (event.clientX - box.left)) / box.width))));
  }
  return svg('svg', {
    class: 'chart', viewBox: `0 0 ${values.length} ${height}`, preserveAspectRatio: 'none',
    role: 'img', 'aria-label': description, onpointermove, onpointerleave: () => point(null),
  },
  runs(values, (value) => value === null).map(([first, end]) => svg('rect', { class: 'gap', x: first, width: end - first, height })),
  areas('within', (value) => value <= limit),
  areas('over', (value) => value > limit),
  limit < Infinity && svg('path', { class: 'limit', d: `M0 ${y(limit)}H${values.length}` }),
  pointed !== null && svg('path', { class: 'cursor', d: `M${pointed + 0.5} 0V${height}` }));
}
