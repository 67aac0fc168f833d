const round = (n) => n.toLocaleString('en', { maximumFractionDigits: n < 10 ? 1 : 0 });

export function duration(seconds) {
  if (seconds < 1) return `${Math.floor(seconds * 1000)} ms`;
  if (seconds < 120) return `${round(seconds)} s`;
  if (seconds < 2 * 3600) return `${Math.round(seconds / 60)} min`;
  if (seconds < 2 * 86400) return `${round(seconds / 3600)} h`;
  return `${round(seconds / 86400)} days`;
}

export const age = (seconds) => duration(Math.max(1, Math.round(seconds)));

// Sizes count in 1024s, as Postgres does.
export function bytes(n) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(n, 1)) / 10));
  return `${round(n / 1024 ** power)} ${['B', 'kB', 'MB', 'GB', 'TB'][power]}`;
}

// Providers disagree on how many decimals some currencies have, so an amount is shown as it was given.
export const money = ({ amount, currency }) => (amount == null ? '' : `${amount} minor units${currency ? ` of ${currency}` : ''}`);

export const number = round;
export const instant = (time) => `${new Date(time).toISOString().slice(0, 19).replace('T', ' ')} UTC`;
export const capital = (text = '') => text.charAt(0).toUpperCase() + text.slice(1);
export const sentence = (text) => (text ? capital(text).replace(/\.?$/, '.') : '');
export const label = (name) => capital(name.replaceAll('_', ' '));
export const list = (words) => new Intl.ListFormat('en-GB').format(words);
