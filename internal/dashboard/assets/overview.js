import { h } from './dom.js';
import { lagMatrix } from './matrix.js';
import { Changes, overridesCard } from './overrides.js';
import { card, causes, icon } from './parts.js';
import { queueCard, regionsCard } from './regions.js';
import { trends } from './trends.js';

function findingsCard({ live, health }) {
  const item = (finding) => h('li', { 'data-key': finding.what }, icon(finding.level),
    h('div', h('b', finding.what, '. '), finding.meaning, causes(finding.causes)));
  return live && health.findings.length > 0 && card('What is wrong', null, h('ul.findings', health.findings.map(item)));
}

export function overviewPage(context) {
  const trendsCard = trends(context.draw);
  const changes = new Changes(context.reloadMesh);
  return {
    render: (mesh) => [
      changes.receipts(),
      findingsCard(mesh),
      mesh.overrides.length > 0 && overridesCard(mesh, changes),
      h('div.columns', { 'data-key': 'now', class: mesh.regions.length > 4 && 'single' }, lagMatrix(mesh), queueCard(mesh)),
      trendsCard(mesh),
      regionsCard(mesh),
    ],
  };
}
