// Shortcuts only move around. None of them decides anything.
import { sections } from './frame.js';

function moveBy(step) {
  const rows = [...document.querySelectorAll('a.row')];
  const next = rows.indexOf(document.activeElement) + step;
  rows[Math.max(0, Math.min(rows.length - 1, next))]?.focus();
}

function search() {
  const focus = () => document.getElementById('search')?.focus();
  if (document.getElementById('search')) return focus();
  addEventListener('hashchange', focus, { once: true });
  location.hash = '#/keys';
}

export function listenForKeys() {
  const actions = { '/': search, j: () => moveBy(1), k: () => moveBy(-1) };
  sections.forEach(({ name }, i) => {
    actions[i + 1] = () => { location.hash = `#/${name}`; };
  });
  addEventListener('keydown', (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey || document.querySelector('dialog[open]')) return;
    if (event.target.matches('input, select')) {
      if (event.key === 'Escape') event.target.blur();
    } else if (Object.hasOwn(actions, event.key)) {
      event.preventDefault();
      actions[event.key]();
    }
  });
}
