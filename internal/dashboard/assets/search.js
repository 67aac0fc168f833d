// Finding a key from any part of it.
import { h, verbatim } from './dom.js';
import { list, number, sentence } from './format.js';
import { card, causes, empty, field, note, notice, table, tableField } from './parts.js';
import { Source } from './source.js';
import { keyLink, keyName, keyScope, searchLink } from './vocabulary.js';
import { waitingKeys, waitingPath } from './waiting.js';

function searchForm(query, tables, again) {
  function onsubmit(event) {
    event.preventDefault();
    const values = new FormData(event.target);
    const hash = searchLink(values.get('text').trim(), values.get('table'));
    if (hash === location.hash) again();
    else location.hash = hash;
  }
  return h('form.filters', { 'data-key': 'filters', role: 'search', onsubmit },
    field('Key', h('input', {
      id: 'search', name: 'text', type: 'search', value: query.get('text'), maxlength: 2000, spellcheck: 'false', autocomplete: 'off', placeholder: 'Any part of a key, or several',
    })),
    tableField(tables, query.get('table')),
    h('button.primary', 'Search'));
}

function result({ matches, more, regions }, text) {
  const searched = regions.filter(({ error }) => !error).map(({ region }) => region);
  const row = (match) => ({ cells: [[h('a.row', { href: keyLink(match) }, keyName(match)), note(keyScope(match))]] });
  return [
    regions.map(({ region, error, looked, cut_short: cutShort }) => [
      error && notice('unknown', h('b', `This lacks the keys that only ${region} holds.`), causes([error])),
      cutShort && notice('warn', h('b', `The search was cut short in ${region}, after its newest ${number(looked)} keys. `),
        'For an older one, give all of its values in order, or run ', h('code', 'idemesh keys find'), ', which looks for longer.'),
    ]),
    matches.length > 0 && card('Keys', more ? `${matches.length} shown; more match, so give more of the key` : `${matches.length} found`, table('stacked rows', ['Key'], matches.map(row))),
    matches.length === 0 && searched.length > 0 && empty(`No key that was looked at in ${list(searched)} holds “`, verbatim(text), '”. The case must match, and a key is forgotten once it has expired.'),
  ];
}

export function searchPage({ query, draw }) {
  const text = query.get('text') ?? '';
  const source = new Source(text ? `dashboard/api/keys?${query}` : waitingPath, draw);
  return {
    // A search goes through every region's keys, so the page does not repeat it by itself.
    refresh: () => (!text || !source.answered) && source.refresh(),
    render: (mesh) => [
      searchForm(query, mesh.tables, () => source.reload()),
      source.error && notice(source.error.status === 400 ? 'bad' : 'unknown', sentence(source.error.message)),
      !text && empty('Search for a key to see what happened to its request in every region.'),
      text && !source.answered && empty('Searching every region…'),
      source.value && !source.error && (text ? result(source.value, text) : waitingKeys(source.value, mesh.now)),
    ],
  };
}
