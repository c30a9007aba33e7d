// Everything on the page is built here, and a string only ever becomes a text node.

export const byId = (id) => document.getElementById(id);

// So that `condition && node` can stand in a list of children.
const present = (children) => children.flat(Infinity).filter((child) => child);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...present(children));
  return element;
}

export const el = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const quiet = (...children) => el("span", { class: "quiet" }, children);

const signs = { good: "✓", warn: "!", bad: "✕", idle: "–" };

// A state has a sign and words as well as a colour.
export const state = (tone, ...words) =>
  el("span", { class: `state ${tone}` }, el("span", { class: "sign", "aria-hidden": "true" }, signs[tone]), el("span", {}, words));

// show makes these the children of parent. It touches only what differs, so that the
// focus and selected text outlast a refresh.
export function show(parent, ...children) {
  patch(parent, el("div", {}, children));
}

function patch(old, wanted) {
  const keys = new Set([...wanted.children].map((child) => child.dataset.key));
  for (const child of [...old.children]) {
    if (child.dataset.key && !keys.has(child.dataset.key)) child.remove();
  }
  const children = [...wanted.childNodes];
  children.forEach((child, i) => {
    const there = old.childNodes[i];
    if (there?.nodeName !== child.nodeName || there.dataset?.key !== child.dataset?.key) {
      old.insertBefore(child, there ?? null);
    } else if (child instanceof Text) {
      if (there.data !== child.data) there.data = child.data;
    } else if (!there.isEqualNode(child)) {
      for (const { name } of [...there.attributes]) if (!child.hasAttribute(name)) there.removeAttribute(name);
      for (const { name, value } of child.attributes) there.setAttribute(name, value);
      patch(there, child);
    }
  });
  while (old.childNodes.length > children.length) old.lastChild.remove();
}
