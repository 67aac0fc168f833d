// Lag and throughput over time: a small chart of each for every region, on shared scales.
import { chart } from './chart.js';
import { h } from './dom.js';
import { age, duration, number } from './format.js';
import { card } from './parts.js';

const spans = [300, 900, 3600];
const lowestLag = 0.02;
let span = spans[0];

// recent lines one of a region's series up with the present.
function recent(region, name, stepSeconds) {
  const values = region.report?.history[name] ?? [];
  const missed = region.fresh ? 0 : Math.ceil(region.age_seconds / stepSeconds);
  const steps = span / stepSeconds;
  return Array.from({ length: steps }, (_, i) => values[values.length - steps + i + missed] ?? null);
}

export function trends(draw) {
  let pointed = null;
  const point = (step) => {
    if (step === pointed) return;
    pointed = step;
    draw();
  };

  return (mesh) => {
    const all = (name) => mesh.regions.map((region) => recent(region, name, mesh.step_seconds));
    const [lags, rates] = [all('lag_seconds'), all('per_second')];
    const slos = mesh.regions.map(({ report }) => report?.lag_slo_seconds);
    const topLag = Math.max(1, ...slos.map((slo) => 4 * (slo ?? 0)), ...lags.flat());
    const topRate = Math.max(1, ...rates.flat());
    const moment = pointed === null ? 'now' : `${age(span - pointed * mesh.step_seconds)} ago`;

    const figure = (title, values, unit, options) => {
      const words = (value) => (value === null ? 'unknown' : unit(value));
      const peak = values.some((value) => value !== null) ? Math.max(...values) : null;
      return h('figure',
        h('figcaption', h('span.faint.narrow-only', `${title} `), h('b', words(values.at(pointed ?? -1))), h('span.faint', ` ${moment}`),
          h('span.faint.peak', `peak ${words(peak)}`)),
        chart({ ...options, values, pointed, point, description: `${title}, at most ${words(peak)}` }));
    };
    const row = (region, i) => [
      h('b', region.name),
      figure('Lag', lags[i], duration, {
        limit: slos[i],
        scale: (lag) => Math.log(Math.max(lag, lowestLag) / lowestLag) / Math.log(topLag / lowestLag),
      }),
      figure('Merged', rates[i], (rate) => `${number(rate)}/s`, { scale: (rate) => rate / topRate }),
    ];
    const spanButton = (seconds) =>
      h('button', { 'aria-pressed': String(seconds === span), onclick() { span = seconds; draw(); } }, duration(seconds));
    const axis = () => h('div.axis', h('span', `${duration(span)} ago`), h('span', 'grey is unknown'), h('span', 'now'));

    return card('Over time', h('div.segments', { role: 'group', 'aria-label': 'Time span' }, spans.map(spanButton)),
      h('div.trends',
        h('span.wide-only'),
        h('h3.wide-only', 'Worst lag', h('span.faint', ' · log scale, dashed at the SLO')),
        h('h3.wide-only', 'Changes merged', h('span.faint', ' · from all peers')),
        mesh.regions.map(row),
        h('span.wide-only'), axis(), h('div.wide-only', axis())));
  };
}
