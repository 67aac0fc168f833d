// The keys on quorum routes that no request runs until a person decides.
import { h } from './dom.js';
import { number, sentence } from './format.js';
import { card, causes, note, notice, table, when } from './parts.js';
import { keyLink, keyName, keyScope, recordLink } from './vocabulary.js';

export const waitingPath = 'dashboard/api/waiting';

export function waitingKeys(lists, now) {
  const total = lists.reduce((sum, { total }) => sum + total, 0);
  const rows = lists.flatMap(({ region, keys, words }) => (keys ?? []).map((key) => ({
    key: key.compensation,
    cells: [
      [h('a', { href: keyLink(key) }, keyName(key)), note(keyScope(key))],
      key.holder,
      h('a', { href: recordLink('compensations', region, key.compensation) }, sentence(words[key.reason] ?? key.reason)),
      when(key.since, now),
      when(key.expires_at, now),
    ],
  })));
  return [
    lists.filter(({ error }) => error).map(({ region, error }) => notice('unknown', h('b', `The keys that wait in ${region} are unknown.`), causes([error]))),
    total > 0 && card('Waiting for a person',
      [rows.length < total && `${number(rows.length)} of ${number(total)}. `, 'If one had no effect, free it with ', h('code', 'idemesh keys release'), '.'],
      table('stacked waiting', ['Key', 'Held by', 'In doubt because', 'Since', 'Grant expires'], rows)),
  ];
}
