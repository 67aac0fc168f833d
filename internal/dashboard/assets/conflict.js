import { regionPath } from './api.js';
import { comparison } from './comparison.js';
import { h } from './dom.js';
import { instant } from './format.js';
import { note, status, when } from './parts.js';
import { closedByProvider } from './provider.js';
import { facts, recordPage } from './record.js';
import { Source } from './source.js';
import { kindMeaning, kindName, recordLink, stateOf } from './vocabulary.js';

export function conflictPage({ region, id, draw }) {
  const source = new Source(regionPath(region, 'conflicts', id), () => {
    if (!owed) refreshOwed();
    draw();
  });
  // The compensation has the conflict's id, in the loser's region.
  let owed = null;

  function refreshOwed() {
    const conflict = source.value?.item;
    if (!['duplicate', 'payload_mismatch'].includes(conflict?.kind)) return;
    owed ??= new Source(regionPath(conflict.loser.region, 'compensations', id), draw);
    owed.refresh();
  }

  function compensation({ loser }) {
    if (!owed) return 'None';
    if (owed.error?.status === 404) return [`None in ${loser.region}`, note('It is not queued yet, or was finished and has been purged.')];
    if (owed.error) return [status('unknown', 'Unknown'), note(`${loser.region} keeps it, and does not answer.`)];
    if (!owed.value) return h('span.faint', `Asking ${loser.region}…`);
    return [stateOf(owed.value.item), owed.value.item.decided_by === 'provider' && note(closedByProvider),
      note(h('a', { id: 'compensation', href: recordLink('compensations', loser.region, id) }, `Open it in ${loser.region}`))];
  }

  return {
    refresh() {
      source.refresh();
      refreshOwed();
    },
    render: (mesh) => recordPage('conflicts', region, source, (record) => [
      h('section.card', { 'data-key': 'facts' }, facts(
        ['Conflict', kindName(record.item.kind), note(kindMeaning(record.item.kind))],
        ['Compensation', compensation(record.item)],
        [`Detected by ${region}`, when(record.item.detected_at, mesh.now), note(instant(record.item.detected_at))],
        ['Id', h('code', id)])),
      comparison(record),
    ]),
  };
}
