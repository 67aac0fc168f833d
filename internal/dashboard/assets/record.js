// What the pages of one conflict and of one compensation share.
import { h } from './dom.js';
import { age, capital, sentence } from './format.js';
import { empty, note, notice } from './parts.js';
import { keyLink, keyName, keyScope } from './vocabulary.js';

// lastLists has the address of each list as it was left, for the way back.
export const lastLists = {};

export const facts = (...pairs) =>
  h('dl.facts', pairs.filter(Boolean).map(([name, ...value]) => h('div', h('dt', name), h('dd', value))));

// recordPage calls body only once the record is there, and says so if it has gone stale.
export function recordPage(kind, region, source, body) {
  const { value, error, received } = source;
  const trouble = error && notice('unknown',
    h('b', value ? `This is as ${region} showed it ${age((Date.now() - received) / 1000)} ago.` : `This cannot be read from ${region}.`),
    note(sentence(error.message)));
  return [
    h('div.title', { 'data-key': 'title' },
      note(h('a', { href: lastLists[kind] ?? `#/${kind}` }, capital(kind)), value && [' / ', keyScope(value.item)]),
      value && h('h2', keyName(value.item)),
      value && note(h('a', { id: 'time-line', href: keyLink(value.item) }, 'What happened to this key'))),
    trouble,
    value ? body(value) : !error && empty(`Asking ${region}…`),
  ];
}
