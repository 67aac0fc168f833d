// What surrounds every page: the navigation, the verdict and the footer.
import { hasToken } from './api.js';
import { h, verbatim } from './dom.js';
import { age, instant, sentence } from './format.js';
import { icon } from './parts.js';
import { otherTheme, switchTheme } from './theme.js';

export const sections = [
  { name: '', title: 'Overview' },
  { name: 'conflicts', title: 'Conflicts' },
  { name: 'compensations', title: 'Compensations' },
  { name: 'failover', title: 'Failover' },
  { name: 'keys', title: 'Keys' },
];

export const brand = () => h('span.brand', h('img', { src: 'dashboard/assets/icon.svg', alt: '', width: 20, height: 20 }), 'idemesh');

export function top(mesh, current, { draw, signOut }) {
  const counts = { compensations: mesh?.health.owed.need_person, failover: mesh?.overrides.length };
  const link = ({ name, title }) => h('a', { href: `#/${name}`, 'aria-current': name === current.name && 'page' },
    title, counts[name] > 0 && h('span.count', counts[name]));
  return h('div.wide',
    brand(),
    h('nav', { 'aria-label': 'Pages' }, sections.map(link)),
    h('div.tools',
      mesh?.caller.name && h('span.via', { id: 'caller' }, h('b', verbatim(mesh.caller.name)), ` · ${mesh.caller.role}`),
      h('span.via', mesh && [h('b', mesh.region), mesh.live ? ' · live' : ` · silent for ${age(mesh.silence)}`]),
      h('button.quiet', { id: 'theme', onclick() { switchTheme(); draw(); } }, otherTheme() === 'dark' ? 'Dark' : 'Light'),
      hasToken() && h('button.quiet', { id: 'sign-out', onclick: signOut }, 'Sign out')));
}

function banner(level, headline, second) {
  return h('div.banner', { class: level }, h('div.wide', icon(level), h('div', h('h1', headline), h('p', second))));
}

export function verdict(mesh, error) {
  if (!mesh && !error) return banner('unknown', 'Asking the regions…');
  if (!mesh?.live) {
    const since = mesh && ` The figures below are from ${instant(mesh.now - mesh.silence * 1000)}.`;
    return banner('unknown', 'The mesh’s health, and what is owed, are unknown.',
      [sentence(error?.message ?? 'the agent is slow to answer'), since, ' Another region’s dashboard may know more.']);
  }
  const { level, headline, owed, findings: [worst, ...others] } = mesh.health;
  if (level === 'good') return banner(level, headline, 'Every region answers, and every link is within the SLO.');
  return banner(level, headline, [
    worst && h('span.clause', worst.what, `, since ${instant(worst.since)}`, worst.or_earlier && ' or earlier', others.length > 0 && [' (', h('a', { href: '#/' }, `1 of ${others.length + 1} problems`), ')'], '.'),
    owed.detail && h('span.clause', h('a', { href: '#/compensations' }, 'Compensations'), ': ', owed.detail),
  ]);
}

export function windowTitle(mesh, section) {
  const words = { good: 'Healthy', warn: 'Needs attention', bad: 'Act now', unknown: 'Unknown' };
  return `${words[mesh?.live ? mesh.health.level : 'unknown']} · ${section.title} · idemesh`;
}

export function bottom(mesh) {
  const key = (name) => h('kbd', name);
  return h('div.wide',
    h('span.keys', key('1'), '–', key('5'), ' pages  ', key('/'), ' search  ', key('j'), key('k'), ' rows  ', key('Enter'), ' open'),
    mesh && h('span', instant(mesh.now)));
}
