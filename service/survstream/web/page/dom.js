// Names and labels are only ever set as text.
export const $ = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

// Only if it differs, so that a screen reader does not say it again.
export function say(node, text, className) {
  if (node.textContent !== text) node.textContent = text;
  if (className !== undefined) node.className = className;
}

export function offer(select, effects) {
  select.replaceChildren(...effects.map(({ term, description }) => new Option(description, term)));
}

// Runs one at a time. Calls that come meanwhile make it run once more.
export function coalesced(work) {
  let running = false, again = false;
  return async () => {
    again = true;
    if (running) return;
    running = true;
    try {
      while (again) {
        again = false;
        await work();
      }
    } finally {
      running = false;
    }
  };
}
