// Approving, retrying and dismissing all the compensations that match a filter.
import { call, caller, regionPath } from './api.js';
import { confirm } from './confirm.js';
import { h } from './dom.js';
import { label, list, number } from './format.js';
import { causes, note, notice, table } from './parts.js';
import { kindName, stateOf } from './vocabulary.js';

const actions = {
  approve: {
    states: ['open', 'held', 'overturned', 'any'],
    done: 'approved',
    risk: 'The receiver will be told to undo each of these executions. That cannot be taken back.',
    acknowledgement: 'I have checked that all of these should be undone.',
  },
  retry: {
    states: ['open', 'dead', 'any'],
    done: 'retried',
    risk: 'Each is sent again under its id. A receiver that ignores the id, and acted on an earlier attempt, will act twice.',
  },
  dismiss: {
    states: ['open', 'queued', 'held', 'dead', 'overturned', 'any'],
    done: 'dismissed',
    risk: 'Nothing more will be sent for these. A customer who was charged twice stays charged twice.',
    acknowledgement: 'Nothing is owed for any of these, or it was undone another way.',
  },
};

const compensations = (n) => `${number(n)} ${n === 1 ? 'compensation' : 'compensations'}`;

function countTable(counts) {
  const rows = counts.flatMap(({ region, groups, words }) => groups.map((group) => ({
    cells: [
      [h('b', label(group.reason)), note(kindName(group.kind), words[group.reason] && `: ${words[group.reason]}`,
        group.restored && group.reason !== 'restored' && '. It may have been sent before a restore')],
      stateOf(group),
      h('span.name', region),
      number(group.count),
    ],
  })));
  return table('stacked counts', ['Reason', 'State', 'Owed in', 'Count'], rows);
}

// decide takes one region's count as far as it can. The agent counts what all calls
// have decided, so repeating one whose answer was lost gives the true figure.
async function decide(part, who) {
  for (let failures = 0, more = true; more && failures < 2;) {
    try {
      ({ decided: part.decided, more } = await call('POST', regionPath(part.region, 'bulk-decisions'), { selection: part.selection, ...who }));
      part.error = null;
    } catch (error) {
      part.error = error;
      failures++;
    }
  }
}

// Bulk makes the buttons for the filter that scope gives, and keeps what came of the last.
export class Bulk {
  #outcome = null;
  #busy = false;

  constructor({ scope, changed }) {
    Object.assign(this, { scope, changed });
  }

  buttons(state) {
    return Object.keys(actions).filter((action) => actions[action].states.includes(state)).map((action) =>
      h('button', { id: `${action}-all`, disabled: this.#busy || !caller.mayChange, onclick: () => this.#count(action) }, `${label(action)} all…`));
  }

  outcome() {
    return this.#outcome && h('div', { id: 'bulk-outcome', role: 'status', 'data-key': 'outcome' }, this.#outcome());
  }

  #report(outcome) {
    this.#outcome = outcome;
    this.changed();
  }

  async #count(action) {
    this.#busy = true;
    this.#report(null);
    const { regions, filter, words } = this.scope();
    const query = new URLSearchParams({ ...filter, action });
    const answers = await Promise.all(regions.map((region) =>
      call('GET', `${regionPath(region, 'count')}?${query}`).then((count) => ({ region, ...count }), (error) => ({ region, error }))));
    this.#busy = false;
    const failures = answers.filter(({ error }) => error);
    const leftOut = () => failures.length > 0 && notice('unknown',
      h('b', `${list(failures.map(({ region }) => region))} could not be counted, so nothing changes there.`), causes(failures.map(({ error }) => error.message)));
    const counts = answers.filter(({ total }) => total > 0);
    if (counts.length > 0) this.#ask(action, counts, words, leftOut);
    this.#report(counts.length > 0 ? null : () => leftOut() || notice('good', `None of these can be ${actions[action].done}.`));
  }

  #ask(action, counts, words, leftOut) {
    const { risk, acknowledgement } = actions[action];
    const total = counts.reduce((sum, count) => sum + count.total, 0);
    confirm({
      title: `${label(action)} ${compensations(total)}?`,
      risk: [h('p', 'The filter is: ', words, '.'), countTable(counts), leftOut(), notice('warn', h('b', risk), ' Any that changes before you confirm is skipped.')],
      acknowledgement,
      verb: `${label(action)} ${number(total)}`,
      noteLabel: 'Note (optional)',
      act: (actor, text) => this.#run(actions[action].done, counts, counts, { actor, note: text }),
    });
  }

  // Each region is asked by itself, so that one that is cut off holds up no other.
  async #run(done, parts, asking, who) {
    this.#busy = true;
    this.changed();
    await Promise.all(asking.map((part) => decide(part, who)));
    this.#busy = false;
    const line = (part) => {
      const { region, total, decided = 0, error } = part;
      const figure = `${number(decided)} of ${number(total)} ${done}`;
      if (!error) return h('div', `${region}: ${figure}. `, decided < total && `Skipped ${number(total - decided)} that had changed or had a delivery under way.`);
      return h('div', `${region}: ${decided > 0 ? `${figure}, and ` : ''}no answer came for ${number(total - decided)}, which may or may not be ${done}. `,
        h('button', { 'data-again': region, disabled: this.#busy, onclick: () => this.#run(done, parts, [part], who) }, `Go on in ${region}`), causes([error.message]));
    };
    const failed = parts.some(({ error }) => error);
    const decided = parts.reduce((sum, part) => sum + (part.decided ?? 0), 0);
    const level = failed ? 'bad' : parts.some((part) => part.decided < part.total) ? 'warn' : 'good';
    this.#report(() => notice(level, h('b', `${label(done)} ${failed ? 'at least ' : ''}${compensations(decided)}.`), parts.map(line)));
  }
}
