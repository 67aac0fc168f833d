import { h } from './dom.js';
import { findingsCard } from './findings.js';
import { lagMatrix } from './matrix.js';
import { Changes, overridesCard } from './overrides.js';
import { queueCard, regionsCard } from './regions.js';
import { trends } from './trends.js';

export function overviewPage(context) {
  const trendsCard = trends(context.draw);
  const changes = new Changes(context.reloadMesh);
  return {
    render: (mesh) => [
      changes.receipts(),
      findingsCard(mesh, changes),
      mesh.overrides.length > 0 && overridesCard(mesh, changes),
      h('div.columns', { 'data-key': 'now', class: mesh.regions.length > 4 && 'single' }, lagMatrix(mesh), queueCard(mesh)),
      trendsCard(mesh),
      regionsCard(mesh),
    ],
  };
}
