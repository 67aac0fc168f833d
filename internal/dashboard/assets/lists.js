// The two searchable lists. The address holds the filter and the place, so a link shares them, and going back finds them.
import { Bulk } from './bulk.js';
import { h, verbatim } from './dom.js';
import { Feed } from './feed.js';
import { capital, label, list, number } from './format.js';
import { card, causes, choice, empty, field, note, notice, table, tableField, viewerNote, when } from './parts.js';
import { lastLists } from './record.js';
import { keyName, keyScope, kindName, recordLink, searchLink, stateOf } from './vocabulary.js';

const conflicts = {
  kind: 'conflicts',
  timeField: 'detected_at',
  kinds: ['duplicate', 'payload_mismatch', 'same_effect', 'copies_differ', 'refused_update'],
  headings: ['Key', 'Kind', 'Winner', 'Loser', 'Detected'],
  // Each region records a conflict for itself, so their totals overlap.
  total: ({ totals, entries }) => `at least ${number(Math.max(...totals, entries.length))}`,
  cells: ({ item, regions }, words, now) => [
    [kindName(item.kind), note(words[item.rule])],
    h('span.name', item.winner.region),
    h('span.name', item.loser.region),
    [when(item.detected_at, now), note(`by ${regions.toSorted().join(', ')}`)],
  ],
};

const compensations = {
  kind: 'compensations',
  timeField: 'created_at',
  kinds: ['duplicate', 'payload_mismatch', 'in_doubt'],
  states: ['open', 'queued', 'held', 'dead', 'overturned', 'done', 'dismissed', 'any'],
  headings: ['Key', 'State', 'Kind', 'Owed in', 'Created'],
  total: ({ totals, capped }) => `${capped ? 'at least ' : ''}${number(totals.reduce((sum, n) => sum + n))}`,
  cells: ({ item, regions }, words, now) => [
    [stateOf(item), note(words[item.overturned ? item.later_verdict : item.waiting_for])],
    [kindName(item.kind), note(words[item.reason])],
    h('span.name', regions[0]),
    when(item.created_at, now),
  ],
};

// maxDepth bounds the pages that an address can ask for.
const maxDepth = 40;

const given = (values) => Object.fromEntries(Object.entries(values).filter(([, value]) => value));

function filterForm(spec, chosen, { names: regions, reasons, tables }, apply) {
  const select = (name, options) => field(capital(name), choice({ name, onchange: apply }, options, chosen[name]));
  return h('form.filters', { 'data-key': 'filters', role: 'search', onsubmit(event) { event.preventDefault(); apply(); } },
    field('Key', h('input', {
      id: 'search', name: 'key', type: 'search', value: chosen.key, maxlength: 2000, spellcheck: 'false', autocomplete: 'off',
      placeholder: 'A whole key, tenant or id',
    })),
    tableField(tables, chosen.table, apply),
    spec.states && select('state', spec.states.map((state) => [state, label(state)])),
    select('kind', [['', 'Any'], ...spec.kinds.map((kind) => [kind, kindName(kind)])]),
    spec.states && select('reason', [['', 'Any'], ...new Map([...reasons, chosen.reason].filter(Boolean).map((reason) => [reason, label(reason)]))]),
    select('region', [['', 'All'], ...regions.map((region) => [region, region])]),
    h('button', 'Search'));
}

function nothingFound(spec, chosen, { waiting, failures }, asked) {
  if (waiting.length > 0) return empty(`Asking ${list(waiting)}…`);
  const answered = asked.filter((name) => !failures.some(({ region }) => region === name));
  if (answered.length === 0) return empty('No region answered.');
  const narrowed = spec.states && chosen.state !== 'any';
  return empty(`No ${narrowed ? `${chosen.state} ` : ''}${spec.kind}${chosen.key || chosen.table || chosen.kind || chosen.reason ? ' match' : ''} in ${list(answered)}. `,
    chosen.key && ['This matches a whole value. ', h('a', { href: searchLink(chosen.key, chosen.table) }, 'Search for part of a key'), '. '],
    narrowed && h('a', { href: `#/${spec.kind}?${new URLSearchParams(given({ ...chosen, state: 'any' }))}` }, 'Look in every state'));
}

function listPage(spec, { mesh: { names }, query, draw }) {
  let chosen, asked, filter, feed;
  // returnTo is the row that was opened, until it has the focus again.
  let returnTo = query.get('at');

  function load(values, depth) {
    const fields = ['key', 'table', 'kind', 'region', ...(spec.states ? ['state', 'reason'] : [])];
    chosen = { ...(spec.states && { state: 'open' }), ...given(Object.fromEntries(fields.map((name) => [name, values.get(name)]))) };
    asked = chosen.region ? [chosen.region] : names;
    filter = given({ ...chosen, region: '', state: chosen.state !== 'any' && chosen.state });
    feed = new Feed({ ...spec, regions: asked, filter, depth, changed: draw });
  }

  function keepPlace(at) {
    lastLists[spec.kind] = `#/${spec.kind}?${new URLSearchParams(given({ ...chosen, pages: feed.depth > 1 && feed.depth, at }))}`;
    history.replaceState(null, '', lastLists[spec.kind]);
  }

  // apply lists what the form holds now, whether or not it was submitted.
  function apply() {
    load(new FormData(document.querySelector('.filters')), 1);
    keepPlace();
    feed.refresh();
    draw();
  }

  load(query, Math.min(maxDepth, Number(query.get('pages')) || 1));
  const bulk = spec.states && new Bulk({
    scope() {
      apply();
      return { regions: asked, filter, words: Object.entries(chosen).map(([name, value], i) => [i > 0 && ', ', `${name} `, h('b', verbatim(value))]) };
    },
    changed: draw,
  });

  function render(mesh) {
    const view = feed.read();
    const row = ({ item, regions, stale }) => ({
      key: item.id,
      class: stale && 'stale',
      cells: [
        [h('a.row', { href: recordLink(spec.kind, regions[0], item.id), onclick: () => keepPlace(item.id) }, keyName(item)), note(keyScope(item), stale && ' · stale')],
        ...spec.cells({ item, regions }, view.words, mesh.now),
      ],
    });
    const shown = view.entries.length;
    const progress = view.waiting.length > 0 ? `asking ${list(view.waiting)}…` : feed.paused ? 'updates paused' : 'newest first';
    const buttons = bulk && shown > 0 ? bulk.buttons(chosen.state) : [];
    return [
      filterForm(spec, chosen, mesh, apply),
      bulk?.outcome(),
      view.failures.map((failure) =>
        notice('unknown', h('b', `This list may lack what ${failure.region} holds.`), causes([failure.error.message]))),
      card(capital(spec.kind), shown > 0 && `${view.more ? `${number(shown)} of ${spec.total(view)}` : `${number(shown)} in all`} · ${progress}`,
        buttons.length > 0 && h('div.actions', { 'data-key': 'bulk' }, buttons,
          viewerNote() || h('span.note', 'For all that match, shown or not. You see the count first.')),
        shown > 0 ? table('stacked rows', spec.headings, view.entries.map(row)) : nothingFound(spec, chosen, view, asked),
        view.more && h('div.more', h('button', { id: 'older', onclick() { feed.showOlder(); keepPlace(); } }, 'Show older'))),
    ];
  }

  function drawn() {
    const link = returnTo && document.querySelector(`[data-key="${CSS.escape(returnTo)}"] a.row`);
    if (!link) return;
    link.focus({ preventScroll: true });
    link.scrollIntoView({ block: 'center' });
    // Rows of a region that has yet to answer would move it.
    if (feed.read().waiting.length === 0) returnTo = null;
  }
  return { render, drawn, refresh: () => feed.refresh() };
}

export const conflictsPage = (context) => listPage(conflicts, context);
export const compensationsPage = (context) => listPage(compensations, context);
