// The theme follows the system until somebody chooses one.
const key = 'idemesh.theme';
const root = document.documentElement;
const system = () => (matchMedia('(prefers-color-scheme: dark)').matches ? 'dark' : 'light');

root.dataset.theme = localStorage.getItem(key) ?? '';

export const otherTheme = () => ((root.dataset.theme || system()) === 'dark' ? 'light' : 'dark');

export function switchTheme() {
  root.dataset.theme = otherTheme() === system() ? '' : otherTheme();
  localStorage.setItem(key, root.dataset.theme);
}
