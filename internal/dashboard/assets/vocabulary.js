// How kinds, states and keys are shown, wherever they appear.
import { h, verbatim } from './dom.js';
import { label, money } from './format.js';
import { status } from './parts.js';

const kinds = {
  duplicate: ['Duplicate', 'The same request ran to completion twice.'],
  payload_mismatch: ['Payload mismatch', 'One key completed twice, for different requests.'],
  in_doubt: ['In doubt', 'An execution started, and its outcome is unknown.'],
  same_effect: ['Same effect', 'Two executions name one effect, so nothing is owed.'],
  copies_differ: ['Copies differ', 'Two copies of one row differed. Nothing is owed.'],
  refused_update: ['Refused update', 'An update tried to reopen a completed row. Nothing is owed.'],
};

export const kindName = (kind) => kinds[kind]?.[0] ?? label(kind);
export const kindMeaning = (kind) => kinds[kind]?.[1];

export function stateOf({ state, overturned }) {
  if (overturned) return status('bad', `${label(state)}, overturned`);
  const level = { queued: 'warn', held: 'warn', dead: 'bad', done: 'good' }[state];
  return level ? status(level, label(state)) : h('span.faint', label(state));
}

// The last part of a key is usually the client's, and the others its scope.
export const keyName = ({ key_parts: parts }) => h('code.key', verbatim(parts.at(-1) || '(empty)'));
export const keyScope = ({ table, key_parts: parts }) =>
  [table && table !== 'default' && h('span.table', table), parts.slice(0, -1).map((part, i) => [i > 0 && ' / ', verbatim(part)])];

export const effectName = (effect) => [h('code', verbatim(effect.id)), effect.amount != null && ` (${money(effect)})`];

export const recordLink = (kind, region, id) => `#/${kind}/${encodeURIComponent(region)}/${encodeURIComponent(id)}`;
export const keyLink = ({ table = '', key_parts: parts }) => `#/keys?${new URLSearchParams([['table', table], ...parts.map((part) => ['part', part])])}`;
export const searchLink = (text, table) => `#/keys?${new URLSearchParams({ text, ...(table && { table }) })}`;
