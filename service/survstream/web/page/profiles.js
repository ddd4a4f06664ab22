// The two profile forms. A report can answer only for its suggestions.
import { $, element } from "./dom.js";
import { source } from "./source.js";

const FORMS = { profile: "Profile", other: "Compared with" };
const controls = (id) => [...$(id).querySelectorAll("[data-name]")];
let suggestions = [];

// Null until every value is given.
export function profileIn(id) {
  const entries = controls(id).map((control) => [control.dataset.name, control.value.trim()]);
  return entries.some(([, value]) => value === "") ? null : Object.fromEntries(entries);
}

function fill(id, profile) {
  for (const control of controls(id)) {
    const value = profile[control.dataset.name];
    // A configured profile may name a level by one of its codes.
    if (control.options && ![...control.options].some((one) => one.value === value)) control.add(new Option(value, value));
    control.value = value;
  }
}

export function buildForms({ covariates }) {
  suggestions = [];
  for (const [id, title] of Object.entries(FORMS)) {
    const fields = covariates.map(({ name, levels }) => {
      const control = levels
        ? element("select", {}, ...levels.map((level) => new Option(level, level)))
        : element("input", { required: true });
      control.dataset.name = name;
      control.disabled = !source.isLive;
      return element("label", {}, name, control);
    });
    const choice = element("label", { className: "suggested" }, title, element("select", {}, new Option("Your own", "")));
    const button = id === "profile" && source.isLive ? [element("button", {}, "Draw")] : [];
    $(id).replaceChildren(choice, ...fields, ...button);
    delete $(id).dataset.edited;
  }
}

export async function suggest() {
  if (suggestions.length) return;
  const found = await source.profiles();
  if (found.error || !found.length || suggestions.length) return;
  suggestions = found;
  Object.keys(FORMS).forEach((id, position) => {
    const choice = $(id).querySelector(".suggested select");
    choice.prepend(...found.map(({ name }, i) => new Option(name, i)));
    if (!source.isLive) choice.lastChild.remove();
    if ($(id).dataset.edited) return;
    choice.value = Math.min(position, found.length - 1);
    fill(id, found[choice.value].profile);
  });
}

export function onProfileChange(redraw) {
  for (const id of Object.keys(FORMS)) {
    const form = $(id);
    form.addEventListener("input", () => { form.dataset.edited = "yes"; });
    form.addEventListener("change", ({ target }) => {
      const choice = form.querySelector(".suggested select");
      if (target !== choice) choice.value = "";
      else if (choice.value !== "") fill(id, suggestions[choice.value].profile);
      redraw();
    });
    form.addEventListener("submit", (event) => {
      event.preventDefault();
      redraw();
    });
  }
}
