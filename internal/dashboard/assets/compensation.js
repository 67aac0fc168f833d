import { regionPath } from './api.js';
import { comparison, singleRow } from './comparison.js';
import { actionButton } from './decide.js';
import { h, verbatim } from './dom.js';
import { instant, label, list, sentence } from './format.js';
import { card, note, notice, status, table, viewerNote, when } from './parts.js';
import { closedByProvider, providerCard } from './provider.js';
import { facts, recordPage } from './record.js';
import { Source } from './source.js';
import { effectName, kindMeaning, kindName, stateOf } from './vocabulary.js';

function whatNext({ item, words }, now) {
  switch (item.state) {
    case 'held':
      if (item.waiting_for) return `It waits for the provider, which may settle it: ${words[item.waiting_for]}.`;
      return ['Nothing is sent until a person approves it.',
        item.manual && ['plain', 'proven'].includes(item.reason) && ' It would have gone out, but for a trial, an earlier dismissal, its table’s removal or another table with its effect.'];
    case 'dead': return 'Delivery was given up. Mend the receiver, then retry.';
    case 'done': return item.undo_id ? ['Undone by ', h('code', verbatim(item.undo_id)), '.'] : `${item.effect?.state === 'undone' ? 'The provider shows it undone' : 'The receiver has acknowledged it'}.`;
    case 'dismissed':
      if (item.decided_by === 'provider') return closedByProvider;
      return item.decided_by ? ['Closed by ', verbatim(item.decided_by), '.'] : 'Closed by a later merge.';
  }
  if (item.waiting_for === 'peers' && item.awaited_peers?.length > 0) return `Waiting to hear from ${list(item.awaited_peers)}.`;
  if (item.waiting_for === 'backoff') return ['The last attempt failed. The next is ', when(item.next_attempt_at, now), '.'];
  return sentence(words[item.waiting_for]) || 'Ready for the webhook or a SQL consumer.';
}

function history(item) {
  const actions = { settle: 'Settled by the provider’s answer', hold: 'Held by a setting' };
  const levels = { delivered: 'good', failed: 'bad', unknown: 'unknown' };
  const events = [
    { at: item.created_at, what: 'Created', by: item.loser.region },
    ...item.attempts.map((attempt) => ({
      at: attempt.started_at,
      what: status(levels[attempt.outcome], `Attempt ${attempt.number}: ${attempt.outcome}`),
      by: attempt.via,
      detail: [attempt.status && `HTTP ${attempt.status}`, attempt.detail].filter(Boolean).join(' · '),
    })),
    ...item.audit.map((entry) => ({
      at: entry.at,
      what: [actions[entry.action] ?? label(entry.action), entry.from_state !== entry.to_state && h('span.faint', ` ${entry.from_state} → ${entry.to_state}`)],
      by: entry.actor,
      detail: entry.note,
    })),
  ].reverse().sort((a, b) => new Date(b.at) - new Date(a.at));
  return card('History', 'newest first', table('stacked history', ['When', 'What', 'By', 'Detail'],
    events.map(({ at, what, by, detail }) => ({ cells: [instant(at), what, verbatim(by), detail && verbatim(detail)] }))));
}

const lateWrites = ({ item, late_rows: rows }) => item.evidence.map((write, i) =>
  card(`Late write ${i + 1}`, `the handler’s ${write.operation} at ${instant(write.written_at)}`, singleRow(rows[i])));

export function compensationPage({ region, id, draw, reloadMesh }) {
  const source = new Source(regionPath(region, 'compensations', id), draw);
  const reload = () => { source.reload(); reloadMesh(); };

  function body(record, now) {
    const { item, words } = record;
    return [
      item.overturned && notice('bad', h('b', 'This was sent, and then overturned: '), `${words[item.later_verdict] ?? `it became ${item.later_verdict}`}. `,
        'Check what the receiver did with it, and undo that if need be.'),
      item.restored && item.state === 'held' && notice('warn', h('b', sentence(words.restored)), ' Look for its id at the receiver before you approve it.'),
      h('section.card', { 'data-key': 'facts', class: source.error && 'stale' },
        facts(
          [`Compensation in ${region}`, h('span', { id: 'state' }, stateOf(item)), note(whatNext(record, now))],
          ['Kind', kindName(item.kind), note(kindMeaning(item.kind))],
          ['Reason', label(item.reason), note(sentence(words[item.reason]))],
          item.undoes && ['Effect to undo', effectName(item.effect ?? { id: item.undoes }), note(item.leaves ? [effectName(item.standing ?? { id: item.leaves }), ' stands.'] : 'No other is known to stand.')],
          ['Id', h('code', id)]),
        item.actions.length > 0 && h('div.actions', item.actions.map((action) =>
          actionButton({ action, record, region, disabled: Boolean(source.error), done: reload })), viewerNote())),
      providerCard(item, now),
      comparison(record),
      lateWrites(record),
      history(item),
    ];
  }
  return {
    refresh: () => source.refresh(),
    render: (mesh) => recordPage('compensations', region, source, (record) => body(record, mesh.now)),
  };
}
