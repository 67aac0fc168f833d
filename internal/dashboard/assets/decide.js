// Approving, retrying and dismissing a compensation.
import { call, caller, regionPath } from './api.js';
import { confirm } from './confirm.js';
import { h, verbatim } from './dom.js';
import { list, sentence } from './format.js';
import { notice } from './parts.js';
import { effectName, keyName, keyScope } from './vocabulary.js';

function describe(action, { item, words }) {
  const what = item.effect ? effectName(item.effect) : [item.undoes ? [effectName({ id: item.undoes }), ', which'] : 'what', ` ran in ${item.loser.region}`];
  if (action === 'approve') {
    return {
      verb: 'Approve',
      risk: [h('b', 'The receiver will be told to undo ', what, '. That cannot be taken back. '),
        item.leaves ? [effectName(item.standing ?? { id: item.leaves }), ' is left as it is. '] : item.effect && 'No other effect is known to stand. ',
        words[item.reason] && !['plain', 'proven'].includes(item.reason) && `It was held because ${words[item.reason]}. `,
        item.awaited_peers?.length > 0 && `It goes out once ${list(item.awaited_peers)} can be heard.`],
      acknowledgement: h('span', 'I have checked that ', item.undoes ? verbatim(item.undoes) : what, ' should be undone.'),
    };
  }
  if (action === 'retry') {
    return { verb: 'Retry', risk: 'It is sent again under the same id. A receiver that ignores the id, and acted on an earlier attempt, will act twice.' };
  }
  if (item.state === 'done' || item.state === 'dismissed') {
    return {
      verb: 'Mark as dealt with',
      risk: ['This only takes it off the open list. ', sentence(words[item.later_verdict])],
      acknowledgement: 'I have checked what the receiver did with it.',
    };
  }
  return {
    verb: 'Dismiss',
    risk: [h('b', 'Nothing more will be sent to undo ', what, '. '),
      item.state === 'queued' && item.decided_by && ['This overrules the approval of ', verbatim(item.decided_by), '. '],
      'If a customer was charged twice, they stay charged twice.',
      item.attempt_count > 0 && ' An earlier attempt may have been acted on.'],
    acknowledgement: 'Nothing is owed, or it was undone another way.',
  };
}

export function actionButton({ action, record, region, disabled, done }) {
  const { item } = record;
  const { verb, risk, acknowledgement } = describe(action, record);
  const onclick = () => confirm({
    title: `${verb}?`,
    risk: [h('p', keyName(item), ' ', h('span.faint', keyScope(item))), notice('warn', risk)],
    acknowledgement,
    verb,
    noteLabel: 'Note (optional)',
    // judged_at has the agent refuse if the item is no longer as it was shown.
    act: (actor, note) => call('POST', regionPath(region, 'decisions'), { id: item.id, action, actor, note, judged_at: item.judged_at }).finally(done),
  });
  return h('button', { id: action, 'data-key': action, disabled: disabled || !caller.mayChange, onclick }, `${verb}…`);
}
