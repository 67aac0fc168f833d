// The overrides that stand, and how far the last change to them has come.
import { call, caller } from './api.js';
import { confirm } from './confirm.js';
import { h, verbatim } from './dom.js';
import { list } from './format.js';
import { card, causes, empty, note, notice, status, table, when } from './parts.js';

export const overridesPath = 'v1/overrides';

// Changes makes changes for a page, and keeps the regions' receipts for the last one.
export class Changes {
  #outcome = null;

  constructor(reload) {
    this.reload = reload;
  }

  async make(path, request) {
    try {
      this.#outcome = await call('POST', path, request);
    } finally {
      this.reload();
    }
  }

  receipts() {
    if (!this.#outcome) return null;
    const { event, regions, replaced, overrides } = this.#outcome;
    const rival = overrides.find(({ from, id }) => from === event.from && id !== event.id);
    const names = (test) => list(regions.filter(test).map(({ region }) => region));
    const [missed, unstored] = [names(({ taken }) => !taken), names(({ taken, stored }) => taken && !stored)];
    return h('div', { id: 'receipts', role: 'status', 'data-key': 'receipts' }, notice(missed || unstored || rival ? 'warn' : 'good',
      h('b', `The override of ${event.from} was ${event.to ? 'set' : 'cleared'} in ${names(({ taken }) => taken)}. `),
      replaced && event.to && [`It replaces the one to ${replaced.to}, by `, verbatim(replaced.author), '. '],
      rival && h('b', 'But ', verbatim(rival.author), ` drained it to ${rival.to} at the same time, and that stands. `),
      missed && `It had not reached ${missed}, and is passed on as soon as it can be. `,
      unstored && `In ${unstored} it is in memory only, until the database answers.`,
      causes(regions.flatMap(({ region, error }) => (error ? `${region}: ${error}` : [])))));
  }
}

function askToClear(mesh, { id, from, to, author, reason }, changes) {
  const { fresh, report } = mesh.regions.find(({ name }) => name === from) ?? {};
  const caughtUp = fresh && !report.database_error && (report.peers ?? []).every((peer) => peer.within_slo);
  confirm({
    title: `Clear the override of ${from}?`,
    risk: [
      h('p', verbatim(author), ` drained ${from} to ${to}: `, verbatim(reason)),
      h('p', `${from} will serve its own traffic again, in place of ${to}, and compensations will wait to hear from it.`),
      caughtUp ? notice('good', `${from} answers, and is within the SLO of every peer.`)
        : notice('bad', h('b', `${from} is not known to have caught up. `), `A key that ${to} served meanwhile may run again there.`),
    ],
    acknowledgement: !caughtUp && 'I accept that keys may run twice.',
    verb: 'Clear the override',
    noteLabel: 'Reason (optional)',
    // replaces has the agent refuse if another override has taken this one's place.
    act: (name, text) => changes.make(`${overridesPath}/clear`, { from, author: name, reason: text, replaces: id }),
  });
}

export const clearButton = (mesh, event, changes, words) =>
  h('button', { 'data-clear': event.from, disabled: !mesh.live || !caller.mayChange, onclick: () => askToClear(mesh, event, changes) }, words);

export function overridesCard(mesh, changes) {
  const row = (event, suspended) => ({
    key: event.id,
    class: !mesh.live && 'stale',
    cells: [
      [status('warn', `${event.from} → ${event.to}`), suspended && note('suspended: it would close a loop')],
      verbatim(event.reason),
      [when(event.set_at, mesh.now), note('by ', verbatim(event.author), ` in ${event.set_in}`)],
      event.expires_at ? when(event.expires_at, mesh.now) : 'When cleared',
      clearButton(mesh, event, changes, 'Clear…'),
    ],
  });
  const rows = [...mesh.overrides.map((event) => row(event, false)), ...mesh.suspended.map((event) => row(event, true))];
  return card('Overrides', `as ${mesh.region} knows them`, rows.length > 0
    ? table('stacked overrides', ['Traffic', 'Reason', 'Set', 'Ends', 'Action'], rows)
    : empty(mesh.live ? 'No override is in force.' : 'No override was in force when the agent last answered.'));
}
