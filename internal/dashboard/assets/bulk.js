// Approving, retrying and dismissing all the compensations that match a filter.
import { call, caller, regionPath } from './api.js';
import { confirm } from './confirm.js';
import { h } from './dom.js';
import { label, list, number, sentence } from './format.js';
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

// Bulk makes the buttons for one filter, and keeps what came of the last.
export class Bulk {
  #outcome = null;
  #busy = false;

  constructor({ regions, filter, changed }) {
    Object.assign(this, { regions, filter, changed });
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
    const query = new URLSearchParams({ ...this.filter, action });
    const answers = await Promise.all(this.regions.map((region) =>
      call('GET', `${regionPath(region, 'count')}?${query}`).then((count) => ({ region, ...count }), (error) => ({ region, error }))));
    this.#busy = false;
    const failures = answers.filter(({ error }) => error);
    const leftOut = () => failures.length > 0 && notice('unknown',
      h('b', `${list(failures.map(({ region }) => region))} could not be counted, so nothing changes there.`), causes(failures.map(({ error }) => error.message)));
    const counts = answers.filter(({ total }) => total > 0);
    if (counts.length > 0) this.#ask(action, counts, leftOut);
    this.#report(counts.length > 0 ? null : () => leftOut() || notice('good', `None of these can be ${actions[action].done}.`));
  }

  #ask(action, counts, leftOut) {
    const { risk, acknowledgement, done } = actions[action];
    const total = counts.reduce((sum, count) => sum + count.total, 0);
    let decided = 0;
    confirm({
      title: `${label(action)} ${compensations(total)}?`,
      risk: [countTable(counts), leftOut(), notice('warn', h('b', risk), ' Any that changes before you confirm is skipped.')],
      acknowledgement,
      verb: `${label(action)} ${number(total)}`,
      noteLabel: 'Note (optional)',
      act: async (actor, text) => {
        try {
          for (const { region, selection } of counts) {
            for (let more = true; more;) {
              const progress = await call('POST', regionPath(region, 'bulk-decisions'), { selection, actor, note: text });
              [decided, more] = [decided + progress.decided, progress.more];
            }
          }
        } catch (error) {
          this.#report(() => notice('bad', h('b', `At least ${number(decided)} of ${number(total)} were ${done}. `), sentence(error.message)));
          throw error;
        }
        const skipped = total - decided;
        this.#report(() => notice(skipped > 0 ? 'warn' : 'good', h('b', `${label(done)} ${compensations(decided)}. `),
          skipped > 0 && `Skipped ${number(skipped)} that had changed or had a delivery under way.`));
      },
    });
  }
}
