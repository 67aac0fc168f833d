import { call, keepToken, overviewPath } from './api.js';
import { h, patch } from './dom.js';
import { sentence } from './format.js';
import { brand } from './frame.js';
import { field, note, notice } from './parts.js';

export function signInForm(signedIn) {
  const input = h('input', { id: 'token', type: 'password', required: true, autocomplete: 'current-password' });
  const complaint = h('div');
  async function onsubmit(event) {
    event.preventDefault();
    const token = input.value.trim();
    try {
      await call('GET', overviewPath, undefined, token);
    } catch (error) {
      patch(complaint, notice('bad', error.status === 401 ? 'That is not one of this agent’s tokens.' : sentence(error.message)));
      input.select();
      return;
    }
    keepToken(token);
    signedIn();
  }
  return h('form.card.sign-in', { onsubmit },
    h('h1', brand()),
    field('Token', input),
    complaint,
    h('button.primary', 'Sign in'),
    note('This is ', h('code', 'admin_token'), ' in the agent’s configuration, or your own from ', h('code', 'operators'), '. It is forgotten when the tab closes.'));
}
