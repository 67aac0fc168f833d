// The overview's two tables with a row for each region.
import { h } from './dom.js';
import { age, bytes, list, number } from './format.js';
import { card, note, status, table } from './parts.js';

const unknown = () => status('unknown', 'Unknown');
const staleness = (region) => !region.fresh && region.report && note(`stale, ${age(region.age_seconds)} old`);

function queueRow(region) {
  const queue = region.report?.queue;
  const cell = (state, level) => {
    if (!queue) return h('span.faint', { 'aria-label': 'unknown' }, '?');
    const { count, oldest_seconds: oldest } = state === 'overturned' ? { count: queue.overturned } : queue[state];
    if (count === 0) return h('span.faint', region.fresh ? '0' : '0?');
    const href = `#/compensations?${new URLSearchParams({ state, region: region.name })}`;
    return [h('a', { href }, status(region.fresh ? level : 'unknown', number(count))), oldest !== undefined && note(`oldest ${age(oldest)}`)];
  };
  return {
    class: !(region.fresh && queue) && 'stale',
    cells: [[h('b', region.name), queue ? staleness(region) : note('unknown')],
      cell('queued', 'warn'), [cell('held', 'warn'), queue?.settling?.count > 0 && note(`${number(queue.settling.count)} more with the provider`)],
      cell('dead', 'bad'), cell('overturned', 'bad')],
  };
}

export const queueCard = (mesh) => card('Open compensations', h('a', { href: '#/compensations' }, 'Open the queue'),
  h('div.scroll', table('queue', ['Region', 'Queued', 'Held', 'Dead', 'Overturned'], mesh.regions.map(queueRow))));

function agent({ fresh, report }) {
  if (!fresh) return status('unknown', 'Does not answer');
  return [report.database_error ? status('bad', 'Database down') : status('good', 'Running'), note(`version ${report.version}`)];
}

function routing({ fresh, report }) {
  if (!report) return unknown();
  const { drained_to: target, asking, silent } = report.routing;
  const show = (level, words, more) => [status(fresh ? level : 'unknown', words), note(fresh ? more : 'when last heard')];
  if (target) return show('warn', `Drained to ${target}`, 'by an override');
  if (asking.length === 0) return show('good', 'Serves locally', 'with no call to another region');
  return show('warn', `Asks ${list(asking)} about each new key`,
    `${report.on_unreachable === 'refuse' ? 'refuses' : 'serves'} it ${silent.length > 0 ? `while it cannot reach ${list(silent)}` : 'if no answer comes'}`);
}

function retainedWAL({ fresh, report }) {
  if (!report || report.database_error) return unknown();
  const limit = report.wal_limit;
  const slot = ({ region, active, retained_bytes: retained }) => h('div.slot',
    h('span', region ? 'for capture' : 'left over'),
    limit > 0 ? h('progress', { max: limit, value: retained, class: fresh && retained > limit / 2 && 'high', 'aria-hidden': 'true' }) : h('span'),
    h('span', bytes(retained), h('span.faint', limit > 0 && ` of ${bytes(limit)}`, !active && ', unread', !fresh && ', stale')));
  return report.slots?.length > 0 ? report.slots.map(slot) : h('span.faint', 'No slot');
}

export const regionsCard = (mesh) => card('Regions', h('a', { href: '#/failover' }, 'Drain a region'),
  table('stacked', ['Region', 'Agent', 'Routing', 'Retained WAL'], mesh.regions.map((region) => ({
    class: !region.fresh && 'stale',
    cells: [h('b', region.name), agent(region), routing(region), retainedWAL(region)],
  }))));
