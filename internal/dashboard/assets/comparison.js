// The winner's row beside the loser's, with what differs marked.
import { h, verbatim } from './dom.js';
import { bytes, sentence } from './format.js';
import { card, note } from './parts.js';

// marked highlights the words of text between those that it shares with other at either end.
function marked(text, other) {
  const [ours, theirs] = [text, other].map((whole) => whole.match(/[\p{L}\p{N}]+|./gsu) ?? []);
  const shortest = Math.min(ours.length, theirs.length);
  let start = 0;
  let tail = 0;
  while (start < shortest && ours[start] === theirs[start]) start++;
  while (tail < shortest - start && ours.at(-1 - tail) === theirs.at(-1 - tail)) tail++;
  const part = (from, to) => verbatim(ours.slice(from, to).join(''));
  const end = ours.length - tail;
  return [part(0, start), end > start && h('mark', part(start, end)), part(end)];
}

function valueCell(side, value, other, differs) {
  if (!value) return h('td', { 'data-label': side }, h('div.faint', 'absent'));
  return h('td', { 'data-label': side }, h('div',
    h('code.value', differs ? marked(value.text, other?.text ?? '') : verbatim(value.text), value.text === '' && h('span.faint', 'empty')),
    value.form === 'bytes' && note('bytes, shown as text'),
    differs && value.form === 'text' && value.text === other?.text && note('a string'),
    value.omitted > 0 && note(`and ${bytes(value.omitted)} more, which the show command prints`)));
}

const fieldName = ({ path }) => h('code', verbatim(path.join('.')));

export function singleRow(fields) {
  return h('table.comparison', h('tbody', fields.map((field) =>
    h('tr', h('th', { scope: 'row' }, fieldName(field)), valueCell(null, field.loser)))));
}

export function comparison({ item, fields, words }) {
  if (!item.winner) return card(`The row in ${item.loser.region}`, 'no other execution replaced it', singleRow(fields));
  // Times always differ, and would bury the amount and the effect.
  const isTime = (field) => /^\d{4}-\d\d-\d\dT/.test(field.loser?.text);
  const differing = fields.filter((field) => field.differs).sort((a, b) => isTime(a) - isTime(b));
  const row = (field) => h('tr', { class: field.differs ? 'differs' : 'same' },
    h('th', { scope: 'row' }, h('span.sign', { 'aria-label': field.differs ? 'differs' : 'same' }, field.differs ? '≠' : '='), fieldName(field)),
    valueCell('Winner', field.winner, field.loser, field.differs),
    valueCell('Loser', field.loser, field.winner, field.differs));
  return card('Winner and loser', `${differing.length} of ${fields.length} fields differ`,
    item.rule && h('p.rule', h('b', 'Why the winner stands. '), sentence(words[item.rule]), ' ', h('code.faint', item.rule)),
    h('table.comparison.sides',
      h('thead', h('tr', h('td'),
        h('th', { scope: 'col' }, 'Winner ', h('b', item.winner.region)),
        h('th', { scope: 'col' }, 'Loser ', h('b', item.loser.region)))),
      h('tbody', differing.map(row), fields.filter((field) => !field.differs).map(row))));
}
