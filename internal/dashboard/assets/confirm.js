import { caller } from './api.js';
import { h, patch, verbatim } from './dom.js';
import { sentence } from './format.js';
import { field, notice } from './parts.js';

const nameKey = 'idemesh.name';

// confirm shows what an action risks, and calls act(name, note) only once a
// person has acknowledged that. What it shows stays still while they read.
export function confirm({ title, risk, acknowledgement, noteLabel, noteRequired, verb, act }) {
  // A token that has a name is recorded under it.
  const name = h('input', caller.name ? { name: 'name', readonly: true, value: caller.name }
    : { name: 'name', required: true, maxlength: 100, pattern: '.*\\S.*', value: localStorage.getItem(nameKey) });
  const note = h('input', { name: 'note', required: noteRequired, maxlength: 200, autocomplete: 'off' });
  const complaint = h('div');
  const submit = h('button', { class: acknowledgement ? 'danger' : 'primary', type: 'submit' }, verb);

  const cancel = h('button', { type: 'button', onclick: () => dialog.close() }, 'Cancel');

  async function onsubmit(event) {
    event.preventDefault();
    submit.disabled = cancel.disabled = true;
    patch(complaint, notice('unknown', 'This has been sent, and can no longer be cancelled. Waiting for the answer…'));
    if (!caller.name) localStorage.setItem(nameKey, name.value.trim());
    try {
      await act(name.value.trim(), note.value.trim());
      cancel.disabled = false;
      dialog.close();
    } catch (error) {
      const refused = error.status >= 400 && error.status < 500;
      patch(complaint, notice('bad', h('b', refused ? 'This was refused. ' : 'This may have taken effect. '), verbatim(sentence(error.message)),
        !refused && ' Confirm again to find out: it is never done twice.'));
      // What the dialog shows is out of date after a conflict.
      [submit.disabled, cancel.disabled, cancel.textContent] = [error.status === 409, false, 'Close'];
    }
  }

  // A page cannot keep Escape from closing a dialog, but it can open it again.
  const onclose = () => (cancel.disabled ? dialog.showModal() : dialog.remove());
  const dialog = h('dialog', { 'aria-labelledby': 'question', onclose },
    h('form', { onsubmit },
      h('h2', { id: 'question', tabindex: -1, autofocus: true }, title),
      risk,
      h('div.pair', field(caller.name ? 'Recorded as' : 'Your name, for the record', name), field(noteLabel, note)),
      acknowledgement && h('label.check', h('input', { type: 'checkbox', required: true }), acknowledgement),
      complaint,
      h('div.buttons', cancel, submit)));
  document.body.append(dialog);
  dialog.showModal();
}
