// The pieces that every page is made of.
import { caller } from './api.js';
import { h, svg, verbatim } from './dom.js';
import { age, instant } from './format.js';

// Each level has a shape of its own, so colour is never the only signal.
const shapes = {
  good: ['M8 1a7 7 0 1 0 0 14A7 7 0 0 0 8 1z', 'M5 8.3l2.1 2.1L11 6'],
  warn: ['M8 1.5 15 14H1z', 'M8 6.2v3.3M8 11.9v.1'],
  bad: ['M5.1 1h5.8L15 5.1v5.8L10.9 15H5.1L1 10.9V5.1z', 'M5.6 5.6l4.8 4.8M10.4 5.6l-4.8 4.8'],
  unknown: ['M2 2h12v12H2z', 'M6.1 6.4a1.9 1.9 0 1 1 2.8 1.6c-.6.4-.9.7-.9 1.3M8 11.6v.1'],
};

export function icon(level) {
  const [body, mark] = shapes[level];
  return svg('svg', { class: `icon ${level}`, viewBox: '0 0 16 16', 'aria-hidden': 'true' },
    svg('path', { d: body }), svg('path', { class: 'mark', d: mark }));
}

export const status = (level, ...words) => h('span.status', { class: level }, icon(level), h('span', words));

export const notice = (level, ...words) =>
  h('div.notice', { class: level, role: level === 'bad' && 'alert' }, icon(level), h('div', words));

export const card = (title, aside, ...body) =>
  h('section.card', { 'data-key': title }, h('header', h('h2', title), aside && h('div.aside', aside)), body);

export const empty = (...words) => h('p.empty', words);
export const note = (...words) => h('div.note', words);

// viewerNote says why the buttons beside it are grey.
export const viewerNote = () => !caller.mayChange && h('span.note.viewer', 'A viewer can change nothing.');

// causes folds away the errors as they were reported.
export const causes = (errors, summary) => errors?.length > 0 &&
  h('details.note', h('summary', summary ?? (errors.length > 1 ? `${errors.length} errors` : 'The error')), errors.map((error) => h('div', h('code', verbatim(error)))));

// cause shows the first of the errors, and folds away the others.
export const cause = (errors) => errors?.length > 0 && [note('Cause: ', h('code', verbatim(errors[0]))), causes(errors.slice(1), `${errors.length - 1} more`)];

// table takes rows of {key, cells}. At a phone's width a stacked table shows
// each row as a block, with the headings as labels.
export function table(className, headings, rows) {
  const cell = (content, i) => h('td', { 'data-label': headings[i] }, h('div', content));
  return h('table', { class: className },
    h('thead', h('tr', headings.map((heading) => h('th', { scope: 'col' }, heading)))),
    h('tbody', rows.map((row) => h('tr', { 'data-key': row.key, class: row.class }, row.cells.map(cell)))));
}

export function when(time, now) {
  const seconds = (now - new Date(time)) / 1000;
  return h('time', { datetime: time, title: instant(time) }, seconds < -2 ? `in ${age(-seconds)}` : `${age(seconds)} ago`);
}

export const field = (name, control) => h('label.field', h('span', name), control);

// tableField is left out where there is nothing to choose.
export const tableField = (tables, chosen, onchange) => (tables.length > 1 || Boolean(chosen)) &&
  field('Table', choice({ name: 'table', ...(onchange && { onchange }) }, [['', 'All'], ...new Map([...tables, chosen].filter(Boolean).map((table) => [table, table]))], chosen));

// choice takes options as [value, text].
export const choice = (attributes, options, chosen) =>
  h('select', attributes, options.map(([value, text]) => h('option', { value, selected: value === (chosen ?? '') }, text)));
