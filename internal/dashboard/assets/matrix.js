import { h } from './dom.js';
import { age, duration, number } from './format.js';
import { card, icon, note } from './parts.js';

function describeLink(region, peer) {
  const rumour = region.gossip?.peers.find((p) => p.region === peer);
  if (rumour?.lag_seconds != null) return ['unknown', duration(rumour.lag_seconds), 'by gossip only'];
  const link = region.report?.peers?.find((p) => p.region === peer);
  if (!link) return ['unknown', 'Unknown', region.fresh ? 'no figure' : 'no report'];
  const figure = link.lag_seconds === null ? 'Unknown' : duration(link.lag_seconds);
  if (!region.fresh) return ['unknown', figure, `stale, ${age(region.age_seconds)} old`];
  const doing = {
    connecting: 'connecting',
    resyncing: `copying, ${number(link.resync_rows)} rows`,
    catching_up: 'catching up',
    down: 'link down',
  }[link.state];
  if (link.lag_seconds === null) return ['unknown', figure, doing ?? 'not heard yet'];
  if (!link.within_slo) return ['bad', figure, ['past SLO', doing].filter(Boolean).join(', ')];
  return doing ? ['warn', figure, doing] : ['good', figure, 'within SLO'];
}

function cell(region, peer) {
  if (region.name === peer) return h('td.self', { 'aria-label': 'itself' });
  const [level, figure, words] = describeLink(region, peer);
  return h('td', { class: level, 'data-link': `${region.name}<${peer}` }, h('div.figure', icon(level), figure), note(words));
}

export function lagMatrix(mesh) {
  const slos = new Set(mesh.regions.flatMap(({ report }) => (report ? duration(report.lag_slo_seconds) : [])));
  return card('Replication lag', `SLO ${[...slos].join(' or ') || 'unknown'}`,
    h('div.scroll', h('table.matrix',
      h('thead', h('tr', h('td'), mesh.names.map((name) => h('th', { scope: 'col' }, h('span.faint', 'behind '), name)))),
      h('tbody', mesh.regions.map((region) =>
        h('tr', h('th', { scope: 'row' }, region.name), mesh.names.map((peer) => cell(region, peer))))))));
}
