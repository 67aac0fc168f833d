// Draining a region, through the admin API that the failover commands use.
import { call, caller } from './api.js';
import { confirm } from './confirm.js';
import { h, verbatim } from './dom.js';
import { duration, instant, number, sentence } from './format.js';
import { Changes, overridesCard, overridesPath } from './overrides.js';
import { card, causes, choice, empty, field, notice, status, table, viewerNote } from './parts.js';
import { facts } from './record.js';
import { Source } from './source.js';

const lifetimes = new Map([['15m', '15 minutes'], ['1h', '1 hour'], ['4h', '4 hours'], ['24h', '24 hours'], ['', 'Until cleared']]);
const shownEvents = 20;

function askToDrain(request, risk, changes) {
  const { from, to } = risk;
  const figure = (value, unit) => (value === null ? status('unknown', 'Unknown') : unit(value));
  const answers = (yes) => (yes ? status('good', 'Answers') : status('bad', 'Does not answer'));
  // A region that does not answer may have more pending than its target has received.
  const pending = figure(risk.pending_keys, (n) => (risk.from_answers ? number(n) : status('unknown', `Unknown; ${to} has seen ${number(n)}`)));
  confirm({
    title: `Send the traffic of ${from} to ${request.to}?`,
    risk: [
      h('p', request.ttl ? `For ${lifetimes.get(request.ttl)}` : 'Until somebody clears the override',
        `, nothing is sent to ${from}, and compensations do not wait to hear from it.`),
      facts(
        [`From ${from}`, answers(risk.from_answers)],
        [`To ${to}`, answers(risk.to_answers)],
        [`${to} is behind ${from} by`, figure(risk.lag_seconds, duration)],
        [`Keys pending in ${from}`, pending]),
      h('div.risks', risk.warnings.map((warning) => notice('warn', warning))),
    ],
    acknowledgement: risk.to_answers ? `I accept that keys which ${to} has not received may run twice.`
      : `I want this although ${to} does not answer, and accept that keys may run twice.`,
    verb: `Drain ${from}`,
    noteLabel: 'Reason',
    noteRequired: true,
    act: (author, reason) => changes.make(overridesPath, { ...request, author, reason, force: !risk.to_answers, replaces: risk.replaces }),
  });
}

function drainForm(changes, query, draw) {
  let weighing = false;
  let refusal = null;
  async function onsubmit(event) {
    event.preventDefault();
    if (weighing) return;
    const form = event.target;
    const { from, to, ttl } = Object.fromEntries(new FormData(form));
    [weighing, refusal] = [true, null];
    draw();
    try {
      const risk = await call('GET', `${overridesPath}/risk?${new URLSearchParams({ from, to })}`);
      if (form.isConnected) askToDrain({ from, to, ttl }, risk, changes);
    } catch (error) {
      refusal = error;
    }
    weighing = false;
    draw();
  }
  return (mesh) => {
    const regions = (name) => choice({ name, required: true }, [['', 'Choose…'], ...mesh.names.map((region) => [region, region])], query.get(name) ?? '');
    return card('Drain a region', null, h('form.drain', { onsubmit },
      h('p', 'An override has one region serve another’s traffic. Nothing changes until you have seen the risk and confirmed.'),
      field('Take traffic from', regions('from')),
      field('Send it to', regions('to')),
      field('For', choice({ name: 'ttl' }, [...lifetimes], '1h')),
      h('button.primary', { id: 'weigh', disabled: !caller.mayChange, 'aria-busy': String(weighing) }, weighing ? 'Asking the regions…' : 'Show the risk…'),
      viewerNote(),
      refusal && notice('bad', sentence(refusal.message))));
  };
}

function historyCard({ value, error }) {
  const events = value?.events ?? [];
  const row = (event) => ({
    key: event.id,
    cells: [instant(event.set_at), event.to ? `Set ${event.from} → ${event.to}` : `${event.expired ? 'Expired' : 'Cleared'}: ${event.from} serves again`,
      !event.expired && [verbatim(event.author), h('span.faint', ` in ${event.set_in}`)], event.reason && verbatim(event.reason)],
  });
  return card('History', events.length > shownEvents && `the last ${shownEvents}; idemesh failover list --history has more`,
    error && h('div.empty', status('unknown', 'The history cannot be read, and may be out of date.'), causes([error.message])),
    events.length > 0 ? table('stacked history', ['When', 'What', 'By', 'Reason'], events.slice(0, shownEvents).map(row))
      : value && empty('No override has been set yet.'));
}

export function failoverPage({ query, draw, reloadMesh }) {
  const history = new Source(`${overridesPath}/history`, draw);
  const changes = new Changes(() => { reloadMesh(); history.reload(); });
  const form = drainForm(changes, query, draw);
  return {
    refresh: () => history.refresh(),
    render: (mesh) => [changes.receipts(), overridesCard(mesh, changes), form(mesh), historyCard(history)],
  };
}
