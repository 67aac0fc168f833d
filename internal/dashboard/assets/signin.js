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
      patch(complaint, notice('bad', error.status === 401 ? 'That is not this agent’s admin token.' : sentence(error.message)));
      input.select();
      return;
    }
    keepToken(token);
    signedIn();
  }
  return h('form.card.sign-in', { onsubmit },
    h('h1', brand()),
    field('Admin token', input),
    complaint,
    h('button.primary', 'Sign in'),
    note('This is ', h('code', 'admin_token'), ' in the agent’s configuration. It is forgotten when the tab closes.'));
}
