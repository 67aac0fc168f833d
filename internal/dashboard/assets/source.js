import { call } from './api.js';

// Source is the last answer from one path, and the last failure to renew it.
export class Source {
  value = null;
  error = null;
  received = 0;
  #asking = null;

  constructor(path, changed) {
    this.path = path;
    this.changed = changed;
  }

  get answered() {
    return this.value !== null || this.error !== null;
  }

  // refresh joins a call in flight, so a slow agent is never asked twice at once.
  refresh() {
    return (this.#asking ??= this.#ask());
  }

  // reload is for after a change, which a call in flight may have missed.
  async reload() {
    await this.#asking;
    await this.refresh();
  }

  async #ask() {
    try {
      this.value = await call('GET', this.path);
      this.error = null;
      this.received = Date.now();
    } catch (error) {
      this.error = error;
    }
    this.#asking = null;
    this.changed();
  }
}
