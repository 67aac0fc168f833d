// What happened to one request: its key's executions, grants and items in every region.
import { h, verbatim } from './dom.js';
import { age, duration, instant, label, list, sentence } from './format.js';
import { card, causes, empty, note, notice, status, table } from './parts.js';
import { Source } from './source.js';
import { keyName, keyScope, kindName, recordLink, searchLink, stateOf } from './vocabulary.js';

const micros = (time) => new Date(time).getTime() * 1000 + Number((/\.\d{3}(\d+)/.exec(time)?.[1] ?? '').padEnd(3, '0').slice(0, 3));
const clock = (time) => new Date(time).toISOString().slice(11, 23);
const outcome = (e) => `${label(e.state)}${e.status_code ? ` with ${e.status_code}` : ''}`;
const day = (time) => instant(time).slice(0, 10);
const decisions = { approve: 'approved', retry: 'retried', dismiss: 'dismissed' };

// Only the result that stands is green.
function levelOf({ doubt, state, status_code: code }, stands) {
  if (doubt || state === 'completed' && code >= 400) return 'warn';
  return { completed: stands ? 'good' : 'unknown', failed: 'bad', pending: 'unknown' }[state];
}
const shownIn = (regions) => (regions ? `This is the key’s row in ${list(regions)}.` : 'This does not stand in any region that was read.');

// describe returns an event's level, its headline and a note.
function describe({ what, region, regions, execution: e, item, decision }, words) {
  const itemLink = (text) => h('a', { href: recordLink('compensations', region, item.id) }, text);
  switch (what) {
    case 'granted': return ['plain', `${region} asked for the key`, `Granted by ${list(regions)}.`];
    case 'started':
      if (e.state !== 'pending') return ['plain', `Started in ${region}`];
      return [levelOf(e), `Started in ${region}, and has no outcome`, [e.doubt && `In doubt: ${words[e.doubt] ?? e.doubt}. `, shownIn(regions)]];
    case 'ended': return [levelOf(e, regions), [`${outcome(e)} in ${region}`, e.effect && [': ', h('code', verbatim(e.effect))]], shownIn(regions)];
    case 'deleted': return ['plain', `The row of the run in ${e.origin} was removed in ${region}`];
    case 'owed': return ['warn', [itemLink(`${kindName(item.kind)} compensation`), ` made in ${region}`, item.undoes && [', to undo ', h('code', verbatim(item.undoes))]],
      [sentence(words[item.reason]), ' Now: ', stateOf(item)]];
    case 'decided': return ['plain', [verbatim(decision.actor), ` ${decisions[decision.action]} `, itemLink('the compensation')], decision.note && ['“', verbatim(decision.note), '”']];
    default: return [item.overturned ? 'bad' : { done: 'good', dead: 'bad' }[item.state] ?? 'plain',
      [itemLink('The compensation'), ` became ${item.state}`], item.undo_id && ['Undone by ', h('code', verbatim(item.undo_id)), '.']];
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
      h('div.at', h('time', { datetime: event.at, title: instant(event.at) }, clock(event.at)),
        (i === 0 || day(event.at) !== day(events[i - 1].at)) && note(day(event.at)), i > 0 && note(`+${duration(after)}`)),
      h('div.lanes', { 'aria-hidden': 'true' }, lanes.map(lane)),
      h('div.what', headline, detail && note(detail)));
  };
  return card('Time line', 'in UTC, each event by its own region’s clock',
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
        e.shown || e.doubt ? status(levelOf(e, true), outcome(e), e.doubt && ', in doubt') : h('span.faint', outcome(e)),
        instant(e.started_at), until(e.expires_at))),
      ...grants.map((grant) => row('Grant', grant.holder, '', instant(grant.started_at), until(grant.expires_at))),
    ];
  });
  return card('What each region holds', null, table('stacked holdings', ['Region', 'Place', 'Ran in', 'State', 'Started', 'Expires'], rows));
}

function result(found, { error, received }, names) {
  const { text, settled } = found.answer;
  const known = found.events.length > 0;
  return [
    h('div.title', { 'data-key': 'title' }, note(h('a', { href: '#/keys' }, 'Keys'), ' / ', keyScope(found)), h('h2', keyName(found))),
    h('div', { id: 'answer', 'data-key': 'answer' }, notice(error || !known ? 'unknown' : settled ? 'good' : 'warn', h('b', verbatim(text)),
      error && note(`This is as of ${age((Date.now() - received) / 1000)} ago.`),
      !known && note(h('a', { href: searchLink(found.key_parts.at(-1)) }, 'Search for similar keys')),
      causes(found.regions.flatMap((region) => (region.error ? `${region.region}: ${region.error}` : []))))),
    known && [timeLine(found, names), holdings(found)],
  ];
}

export function keyPage({ query, draw }) {
  const source = new Source(`dashboard/api/key?${query}`, draw);
  return {
    refresh: () => source.refresh(),
    render: (mesh) => [
      source.error && notice(source.error.status === 400 ? 'bad' : 'unknown', sentence(source.error.message)),
      source.value ? result(source.value, source, mesh.names) : !source.error && empty('Reading every region…'),
    ],
  };
}
