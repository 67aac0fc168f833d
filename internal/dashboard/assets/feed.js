import { regionPath } from './api.js';
import { Source } from './source.js';

const pageSize = 50;
// The agent stops counting here.
const maxTotal = 10_000;

// Feed merges the listings of several regions, newest first, as far as depth
// pages of each. A conflict that many of them recorded appears once.
export class Feed {
  constructor({ kind, timeField, regions, filter, depth, changed }) {
    Object.assign(this, { timeField, depth });
    this.open = (region, cursor = '') => new Source(`${regionPath(region, kind)}?${new URLSearchParams({ ...filter, limit: pageSize, cursor })}`, () => {
      this.#deepen();
      changed();
    });
    this.streams = regions.map((region) => ({ region, pages: [this.open(region)] }));
  }

  // Once there are older pages, a renewed first page would leave a gap before them.
  get paused() {
    return this.depth > 1;
  }

  refresh() {
    for (const { pages } of this.streams) {
      if (!this.paused || !pages.at(-1).value) pages.at(-1).refresh();
    }
  }

  showOlder() {
    this.depth++;
    this.#deepen();
  }

  #deepen() {
    for (const { region, pages } of this.streams) {
      const next = pages.at(-1).value?.next;
      if (!next || pages.length >= this.depth) continue;
      pages.push(this.open(region, next));
      pages.at(-1).refresh();
    }
  }

  read() {
    const entries = new Map();
    const view = { words: {}, waiting: [], failures: [], more: false, totals: [], capped: false };
    // Before this time some region may hold rows that are not loaded yet.
    let completeSince = -Infinity;
    for (const { region, pages } of this.streams) {
      const { error, answered } = pages.at(-1);
      if (error) view.failures.push({ region, error });
      if (!answered) view.waiting.push(region);
      view.totals.push(pages[0].value?.total ?? 0);
      view.capped ||= view.totals.at(-1) >= maxTotal;
      const loaded = pages.flatMap((page) => page.value ?? []);
      for (const page of loaded) {
        Object.assign(view.words, page.words);
        for (const item of page.items) {
          if (!entries.has(item.id)) entries.set(item.id, { item, time: this.#time(item), regions: [], stale: true });
          const entry = entries.get(item.id);
          entry.time = Math.max(entry.time, this.#time(item));
          if (!error) entry.regions.unshift(region);
          else entry.regions.push(region);
          entry.stale &&= Boolean(error);
        }
      }
      if (loaded.at(-1)?.next && !error) {
        view.more = true;
        completeSince = Math.max(completeSince, this.#time(loaded.at(-1).items.at(-1)));
      }
    }
    view.entries = [...entries.values()].filter(({ time }) => time >= completeSince).sort((a, b) => b.time - a.time);
    return view;
  }

  #time(item) {
    return new Date(item[this.timeField]).getTime();
  }
}
