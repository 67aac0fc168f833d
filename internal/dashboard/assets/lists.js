// The two searchable lists. Their filters live in the address, so a link shares a search.
import { Bulk } from './bulk.js';
import { h } from './dom.js';
import { Feed } from './feed.js';
import { capital, label, list } from './format.js';
import { card, causes, choice, empty, field, note, notice, table, viewerNote, when } from './parts.js';
import { keyName, keyScope, kindName, recordLink, stateOf } from './vocabulary.js';

const conflicts = {
  kind: 'conflicts',
  timeField: 'detected_at',
  kinds: ['duplicate', 'payload_mismatch', 'same_effect', 'copies_differ', 'refused_update'],
  headings: ['Key', 'Kind', 'Winner', 'Loser', 'Detected'],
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
  cells: ({ item, regions }, words, now) => [
    [stateOf(item), note(words[item.overturned ? item.later_verdict : item.waiting_for])],
    [kindName(item.kind), note(words[item.reason])],
    h('span.name', regions[0]),
    when(item.created_at, now),
  ],
};

function filterForm(spec, chosen, { names: regions, reasons }) {
  function apply(form) {
    const values = [...new FormData(form)].filter(([, value]) => value !== '');
    // The page is drawn anew, and the keyboard should stay where it was.
    const { name } = document.activeElement;
    const hash = `#/${spec.kind}?${new URLSearchParams(values)}`;
    if (hash === location.hash) return;
    addEventListener('hashchange', () => document.querySelector('.filters')?.elements[name]?.focus(), { once: true });
    location.hash = hash;
  }
  const select = (name, options) => field(capital(name), choice({ name, onchange: (event) => apply(event.target.form) }, options, chosen[name]));
  return h('form.filters', { 'data-key': 'filters', role: 'search', onsubmit(event) { event.preventDefault(); apply(event.target); } },
    field('Key', h('input', {
      id: 'search', name: 'key', type: 'search', value: chosen.key, maxlength: 2000, spellcheck: 'false', autocomplete: 'off',
      placeholder: 'A whole key, tenant or id',
    })),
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
  return empty(`No ${narrowed ? `${chosen.state} ` : ''}${spec.kind}${chosen.key || chosen.kind || chosen.reason ? ' match' : ''} in ${list(answered)}. `,
    chosen.key && 'A search matches a whole value, with its case and spaces. ',
    narrowed && h('a', { href: `#/${spec.kind}?${new URLSearchParams({ ...chosen, state: 'any' })}` }, 'Look in every state'));
}

function listPage(spec, { mesh: { names }, query, draw }) {
  const chosen = { key: query.get('key') ?? '', kind: query.get('kind') ?? '', region: query.get('region') ?? '' };
  if (spec.states) Object.assign(chosen, { state: query.get('state') || 'open', reason: query.get('reason') ?? '' });
  const { region, ...filter } = chosen;
  if (filter.state === 'any') delete filter.state;
  const asked = region ? [region] : names;
  const feed = new Feed({ ...spec, regions: asked, filter, changed: draw });
  const bulk = spec.states && new Bulk({ regions: asked, filter, changed() { feed.restart(); draw(); } });

  function render(mesh) {
    const view = feed.read();
    const row = (entry) => ({
      key: entry.item.id,
      class: entry.stale && 'stale',
      cells: [
        [h('a.row', { href: recordLink(spec.kind, entry.regions[0], entry.item.id) }, keyName(entry.item)),
          note(keyScope(entry.item), entry.stale && ' · stale')],
        ...spec.cells(entry, view.words, mesh.now),
      ],
    });
    const shown = view.entries.length;
    const progress = view.waiting.length > 0 ? `asking ${list(view.waiting)}…` : feed.paused ? 'updates paused' : 'newest first';
    const buttons = bulk && shown > 0 ? bulk.buttons(chosen.state) : [];
    return [
      filterForm(spec, chosen, mesh),
      bulk?.outcome(),
      view.failures.map((failure) =>
        notice('unknown', h('b', `This list may lack what ${failure.region} holds.`), causes([failure.error.message]))),
      card(capital(spec.kind), shown > 0 && `${shown} shown · ${progress}`,
        buttons.length > 0 && h('div.actions', { 'data-key': 'bulk' }, buttons,
          viewerNote() || h('span.note', 'For all that match, shown or not. You see the count first.')),
        shown > 0 ? table('stacked rows', spec.headings, view.entries.map(row)) : nothingFound(spec, chosen, view, asked),
        view.more && h('div.more', h('button', { id: 'older', onclick: () => feed.showOlder() }, 'Show older'))),
    ];
  }
  return { render, refresh: () => feed.refresh() };
}

export const conflictsPage = (context) => listPage(conflicts, context);
export const compensationsPage = (context) => listPage(compensations, context);
