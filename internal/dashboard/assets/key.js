// What happened to one request: its key's executions, grants and items in every region.
import { h, verbatim } from './dom.js';
import { duration, instant, label, list, sentence } from './format.js';
import { card, causes, empty, field, note, notice, status, table } from './parts.js';
import { Source } from './source.js';
import { keyLink, keyName, keyScope, kindName, recordLink, stateOf } from './vocabulary.js';
import { waitingKeys, waitingPath } from './waiting.js';

const micros = (time) => new Date(time).getTime() * 1000 + Number((/\.\d{3}(\d+)/.exec(time)?.[1] ?? '').padEnd(3, '0').slice(0, 3));
const clock = (time) => new Date(time).toISOString().slice(11, 23);
const outcome = (e) => `${label(e.state)}${e.status_code ? ` with ${e.status_code}` : ''}`;
const levelOf = (e) => (e.doubt || e.state === 'completed' && e.status_code >= 400 ? 'warn' : { completed: 'good', failed: 'bad', pending: 'unknown' }[e.state]);
const shownIn = (regions) => (regions ? `This is the key’s row in ${list(regions)}.` : 'This is not the key’s row in any region that was read.');

// describe returns an event's level, its headline and a note.
function describe({ what, region, regions, execution: e, item }, words) {
  const itemLink = (text) => h('a', { href: recordLink('compensations', region, item.id) }, text);
  switch (what) {
    case 'granted': return ['plain', `${region} asked for the key`, `Granted by ${list(regions)}.`];
    case 'started':
      if (e.state !== 'pending') return ['plain', `Started in ${region}`];
      return [levelOf(e), `Started in ${region}, and has no outcome`, [e.doubt && `In doubt: ${words[e.doubt] ?? e.doubt}. `, shownIn(regions)]];
    case 'ended': return [levelOf(e), [`${outcome(e)} in ${region}`, e.effect && [': ', h('code', verbatim(e.effect))]], shownIn(regions)];
    case 'deleted': return ['plain', `The row of the run in ${e.origin} was removed in ${region}`];
    case 'owed': return ['warn', [itemLink(`${kindName(item.kind)} compensation`), ` made in ${region}`], [sentence(words[item.reason]), ' Now: ', stateOf(item)]];
    default: return [item.overturned ? 'bad' : { done: 'good', dead: 'bad' }[item.state] ?? 'plain',
      [itemLink('The compensation'), ` became ${item.state}`], item.decided_by && ['Decided by ', verbatim(item.decided_by), '.']];
  }
}

// timeLine has a lane for each region, in which a bar joins the start of a run to its end.
function timeLine({ events, words }, names) {
  const lanes = [...new Set([...names, ...events.map(({ region }) => region)])];
  const runs = events.flatMap(({ what, region, execution }, first) => {
    if (what !== 'started') return [];
    const last = events.findIndex((e) => e.what === 'ended' && e.region === region && e.execution.started_at === execution.started_at);
    return last > first ? { region, first, last } : [];
  });
  const row = (event, i) => {
    const [level, headline, detail] = describe(event, words);
    const lane = (name) => {
      const here = runs.filter(({ region }) => region === name);
      return h('span.lane',
        here.some(({ first, last }) => first < i && i <= last) && h('span.run.above'),
        here.some(({ first, last }) => first <= i && i < last) && h('span.run.below'),
        name === event.region && h('span.dot', { class: level }));
    };
    const after = (micros(event.at) - micros(events[0].at)) / 1e6;
    return h('li', { 'data-what': event.what, 'data-region': event.region },
      h('div.at', h('time', { datetime: event.at, title: instant(event.at) }, clock(event.at)), i > 0 && note(`+${duration(after)}`)),
      h('div.lanes', { 'aria-hidden': 'true' }, lanes.map(lane)),
      h('div.what', headline, detail && note(detail)));
  };
  return card('Time line', `from ${instant(events[0].at)}, each event by its own region’s clock`,
    h('ol.timeline',
      h('li.heading', { 'aria-hidden': 'true' }, h('div.at'), h('div.lanes', lanes.map((name) => h('span.lane', { title: name }, name)))),
      events.map(row)));
}

function holdings({ regions }) {
  const rows = regions.flatMap(({ region, error, executions, grants = [] }) => {
    const row = (...cells) => ({ cells: [h('b.name', region), ...cells] });
    const until = (time) => (time ? instant(time) : 'Never');
    if (error) return row(status('unknown', 'Cannot be read'), '', '', '', '');
    if (executions.length + grants.length === 0) return row(h('span.faint', 'Nothing'), '', '', '', '');
    return [
      ...executions.map((e) => row(e.shown ? 'In the table' : h('span.faint', e.deleted ? 'Deleted' : 'Hidden'), e.origin,
        status(levelOf(e), outcome(e), e.doubt && ', in doubt'), instant(e.started_at), until(e.expires_at))),
      ...grants.map((grant) => row('Grant', grant.holder, '', instant(grant.started_at), until(grant.expires_at))),
    ];
  });
  return card('What each region holds', null, table('stacked holdings', ['Region', 'Place', 'Ran in', 'State', 'Started', 'Expires'], rows));
}

function result(found, names) {
  const read = found.regions.filter(({ error }) => !error).map(({ region }) => region);
  return [
    h('div.title', { 'data-key': 'title' }, note(keyScope(found)), h('h2', keyName(found))),
    found.regions.filter(({ error }) => error).map(({ region, error }) => notice('unknown', h('b', `This lacks what ${region} holds.`), causes([error]))),
    found.events.length > 0 ? [timeLine(found, names), holdings(found)]
      : empty(`Nothing is known of this key in ${list(read)}. It never ran there, or it has expired. Each value must match whole, with its case.`),
  ];
}

export function keyPage({ mesh: { key_columns: columns }, query, draw }) {
  const parts = query.getAll('part');
  const source = parts.length > 0 && new Source(`dashboard/api/key?${new URLSearchParams(parts.map((part) => ['part', part]))}`, draw);
  // Each search connects to every region's database, so the page does not repeat it by itself.
  if (source) source.refresh();
  const waiting = !source && new Source(waitingPath, draw);

  function onsubmit(event) {
    event.preventDefault();
    const hash = keyLink(new FormData(event.target).getAll('part'));
    if (hash === location.hash) source.reload();
    else location.hash = hash;
  }
  const input = (column, i) => field(column, h('input', {
    id: i === 0 && 'search', name: 'part', value: parts[i], maxlength: 2000, spellcheck: 'false', autocomplete: 'off',
  }));
  return {
    refresh: () => waiting && waiting.refresh(),
    render: (mesh) => [
      h('form.filters.key-parts', { 'data-key': 'filters', role: 'search', onsubmit }, columns.map(input), h('button.primary', 'Search')),
      source.error && notice(source.error.status === 400 ? 'bad' : 'unknown', sentence(source.error.message)),
      !source && empty('Give each part of a key to see what happened to its request in every region. A single-tenant API’s tenant is 0.'),
      waiting.error && notice('unknown', sentence(waiting.error.message)),
      waiting.value && waitingKeys(waiting.value, mesh.now),
      source && !source.answered && empty('Reading every region…'),
      source.value && !source.error && result(source.value, mesh.names),
    ],
  };
}
