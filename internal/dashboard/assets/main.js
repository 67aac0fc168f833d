// Starts the page: follows the address, polls the agent and draws.
import { caller, forgetToken, overviewPath } from './api.js';
import { compensationPage } from './compensation.js';
import { conflictPage } from './conflict.js';
import { patch } from './dom.js';
import { failoverPage } from './failover.js';
import { bottom, sections, top, verdict, windowTitle } from './frame.js';
import { keyPage } from './key.js';
import { compensationsPage, conflictsPage } from './lists.js';
import { meshNow } from './mesh.js';
import { overviewPage } from './overview.js';
import { empty } from './parts.js';
import { searchPage } from './search.js';
import { listenForKeys } from './shortcuts.js';
import { signInForm } from './signin.js';
import { Source } from './source.js';

const pollEvery = 1000;
const element = (id) => document.getElementById(id);
const overview = new Source(overviewPath, draw);
const signedOut = () => overview.error?.status === 401;

// A page has render(mesh), refresh() if it loads anything of its own, and drawn() if it moves the focus.
let page = null;

function address() {
  const [path, query] = location.hash.replace(/^#\/?/, '').split('?');
  const [section, region, id] = path.split('/');
  return { section, region, id, query: new URLSearchParams(query) };
}

function open(mesh) {
  const { section, region, id, query } = address();
  const context = { mesh, region, id, query, draw, reloadMesh: () => overview.reload() };
  switch (section) {
    case 'conflicts': return id ? conflictPage(context) : conflictsPage(context);
    case 'compensations': return id ? compensationPage(context) : compensationsPage(context);
    case 'failover': return failoverPage(context);
    case 'keys': return query.has('part') ? keyPage(context) : searchPage(context);
    default: return overviewPage(context);
  }
}

function draw() {
  document.body.classList.toggle('signed-out', signedOut());
  if (signedOut()) return askForToken();
  const mesh = meshNow(overview);
  Object.assign(caller, { name: mesh?.caller.name ?? '', mayChange: mesh?.caller.role === 'operator' });
  const section = sections.find(({ name }) => name === address().section) ?? sections[0];
  if (mesh && !page) {
    page = open(mesh);
    page.refresh?.();
    element('page').replaceChildren();
  }
  document.title = windowTitle(mesh, section);
  patch(element('top'), top(mesh, section, { draw, signOut }));
  patch(element('verdict'), verdict(mesh, overview.error));
  patch(element('page'), mesh ? page.render(mesh) : empty('This page fills in as soon as the agent can answer.'));
  patch(element('bottom'), bottom(mesh));
  page?.drawn?.();
}

function signOut() {
  forgetToken();
  overview.value = page = null;
  overview.reload();
}

function askForToken() {
  page = overview.value = null;
  document.title = 'Sign in · idemesh';
  for (const id of ['top', 'verdict', 'bottom']) element(id).replaceChildren();
  if (element('token')) return;
  forgetToken();
  document.querySelector('dialog')?.close();
  element('page').replaceChildren(signInForm(() => overview.reload()));
  element('token').focus();
}

addEventListener('hashchange', () => {
  page = null;
  element('page').focus({ preventScroll: true });
  scrollTo(0, 0);
  draw();
});
// A tab that slept must not show its old figures as fresh, even for a moment.
document.addEventListener('visibilitychange', draw);
listenForKeys();

setInterval(() => {
  if (signedOut()) return;
  overview.refresh();
  if (!document.hidden) page?.refresh?.();
  draw();
}, pollEvery);
overview.refresh();
