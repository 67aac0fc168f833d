// What the provider last said of a compensation's key.
import { h, verbatim } from './dom.js';
import { instant, label, money, sentence } from './format.js';
import { card, empty, notice, table, when } from './parts.js';

export const closedByProvider = 'Closed by the provider’s answer. An effect to undo has its own item, on the key’s time line.';

export function providerCard({ provider, effect, standing }, now) {
  if (!provider) return null;
  const { answered_at: answered, effects, failure } = provider;
  const role = (id) => (id === effect?.id && 'This item’s') || (id === standing?.id && 'Stands');
  const row = (listed) => ({
    key: listed.id,
    cells: [h('code', verbatim(listed.id)), label(listed.state), money(listed), instant(listed.created), role(listed.id)],
  });
  return [
    failure && notice('warn', h('b', 'The last question to the provider failed. '), verbatim(sentence(failure))),
    answered && card('What the provider said', [instant(answered), ', ', when(answered, now)],
      effects.length > 0 ? table('stacked effects', ['Effect', 'State', 'Amount', 'Created', 'Role'], effects.map(row)) : empty('The key has no effect.')),
  ];
}
