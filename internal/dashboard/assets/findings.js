// What is wrong: since when, why, and what to do.
import { h } from './dom.js';
import { instant, sentence } from './format.js';
import { clearButton } from './overrides.js';
import { card, cause, icon, when } from './parts.js';

// The agent's own sentences put commands and settings between backticks.
const withCode = (text) => text.split('`').map((part, i) => (i % 2 ? h('code', part) : part));

function button({ name, from, to, state }, mesh, changes) {
  if (name === 'clear') return clearButton(mesh, mesh.overrides.find((event) => event.from === from), changes, `Clear the override of ${from}…`);
  if (name === 'drain') return h('a.button', { href: `#/failover?${new URLSearchParams({ from, to })}` }, `Drain ${from}…`);
  return h('a.button', { href: `#/compensations?state=${state}` }, `Open the ${state} items`);
}

export function findingsCard(mesh, changes) {
  const findings = [...mesh.health.findings, ...mesh.health.owed.findings];
  const item = ({ level, what, since, or_earlier: orEarlier, meaning, causes, next, runbook, action }) => h('li', icon(level),
    h('div.finding',
      h('div', h('b', what, '. '), h('span.since', `Since ${instant(since)}${orEarlier ? ' or earlier' : ''}, `, when(since, mesh.now), '.')),
      h('div', meaning),
      h('div', h('b', 'Next: '), withCode(sentence(next)), runbook && h('span.faint', ` In the runbook: ${runbook}.`)),
      cause(causes)),
    action && button(action, mesh, changes));
  return mesh.live && findings.length > 0 && card('What is wrong', null, h('ul.findings', findings.map(item)));
}
