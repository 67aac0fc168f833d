// Elements are built from nodes and strings, never from markup, so that
// nobody's text can become HTML.

function build(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith('on')) {
      element[name] = value;
      (element.handlerNames ??= []).push(name);
    } else if (value != null && value !== false) {
      element.setAttribute(name, value === true ? '' : value);
    }
  }
  element.append(...nodes(children));
  return element;
}

const nodes = (children) => [children].flat(Infinity)
  .filter((child) => child != null && child !== false && child !== '')
  .map((child) => (child instanceof Node ? child : new Text(child)));

// h('td.number', {title: 'Lag'}, ...children); the attributes may be left out.
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split('.');
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  const className = [...classes, attributes.class].filter(Boolean).join(' ');
  return build(document.createElement(tag), { ...attributes, class: className || null }, children);
}

export const svg = (tag, attributes, ...children) =>
  build(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);

// patch gives parent these children, keeping the nodes that it can, so that a
// live update disturbs no focus, selection or typing. data-key follows a row that moves.
export function patch(parent, children) {
  const wanted = nodes(children);
  const keyOf = (node) => node.dataset?.key;
  const wantedKeys = new Set(wanted.map(keyOf));
  let old = parent.firstChild;
  const dropOld = () => {
    const next = old.nextSibling;
    old.remove();
    old = next;
  };
  for (const node of wanted) {
    while (old && keyOf(old) !== undefined && !wantedKeys.has(keyOf(old))) dropOld();
    if (old?.nodeName === node.nodeName && keyOf(old) === keyOf(node)) {
      update(old, node);
      old = old.nextSibling;
    } else {
      if (old && keyOf(old) === undefined && keyOf(node) === undefined) dropOld();
      parent.insertBefore(node, old);
    }
  }
  while (old) dropOld();
}

function update(old, node) {
  if (node instanceof Text) {
    if (old.data !== node.data) old.data = node.data;
    return;
  }
  for (const name of old.getAttributeNames()) {
    // Whether a <details> is open is up to the reader.
    if (!node.hasAttribute(name) && name !== 'open') old.removeAttribute(name);
  }
  for (const { name, value } of node.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  for (const name of [...(old.handlerNames ?? []), ...(node.handlerNames ?? [])]) old[name] = node[name];
  old.handlerNames = node.handlerNames;
  patch(old, [...node.childNodes]);
}

// verbatim shows a user's text with its invisible characters spelt out, so that
// two keys that differ never look alike, and none can reorder its neighbours.
export function verbatim(text) {
  const spell = (char) => h('span.invisible', `U+${char.codePointAt(0).toString(16).toUpperCase().padStart(4, '0')}`);
  return h('bdi', text.split(/((?!\n)[\p{Cc}\p{Cf}\p{Zl}\p{Zp}])/u).map((part, i) => (i % 2 ? spell(part) : part)));
}
