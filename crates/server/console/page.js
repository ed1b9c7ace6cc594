// One visit to a view: its address, who is looking, and the parts that keep themselves current.

import { get, withQuery } from "./api.js";
import { fill, h, link, note, problem } from "./dom.js";

const ROLES = ["reader", "viewer", "operator", "admin"];
const FOCUSABLE = "a, button, input, select, summary";
const PAGE_SIZE = 25;

export class Page {
  /**
   * @param {string} path
   * @param {URLSearchParams} parameters
   * @param {Caller} caller
   */
  constructor(path, parameters, caller) {
    this.path = path;
    /** @type {Record<string, string>} */
    this.query = Object.fromEntries(parameters);
    this.caller = caller;
    this.isOpen = true;
    this.isActing = false;
    /** Where a failed action is told. */
    this.messages = h("div", "");
    /** @type {(() => Promise<void>)[]} */
    this.parts = [];
  }

  /** @param {Role} role */
  may(role) {
    return ROLES.indexOf(this.caller.role) >= ROLES.indexOf(role);
  }

  /** @param {Query} changes */
  address(changes) {
    return withQuery(this.path, { ...this.query, after: null, ...changes });
  }

  /**
   * Changes the address and what is shown, and leaves the controls as they are.
   * @param {Query} changes
   */
  adjust(changes) {
    const address = this.address(changes);
    history.replaceState(null, "", `#/${address}`);
    this.query = Object.fromEntries(new URLSearchParams(address.split("?")[1]));
    this.refresh();
  }

  /**
   * Makes a control set the parameter of its own name.
   * @template {HTMLInputElement | HTMLSelectElement} Control
   * @param {Control} control
   */
  bind(control) {
    let timer = 0;
    control.addEventListener("input", () => {
      clearTimeout(timer);
      timer = setTimeout(() => this.isOpen && this.adjust({ [control.name]: control.value, zoom: null }), control.type === "search" ? 200 : 0);
    });
    return control;
  }

  /** @param {string} placeholder */
  searchField(placeholder) {
    return this.bind(h("input", { type: "search", name: "search", placeholder, value: this.query.search ?? "" }));
  }

  refresh() {
    return Promise.all(this.parts.map((update) => update()));
  }

  /**
   * A part that asks again every few seconds, and is drawn anew when the answer differs.
   * @template T
   * @param {() => Promise<T>} load
   * @param {(answer: T) => Child} draw
   */
  live(load, draw, seconds = 3) {
    const content = h("div", "stack", note("Loading…"));
    const trouble = h("div", "");
    let shown = "";
    let shownQuery = "";
    let latest = 0;
    const update = async () => {
      const turn = ++latest;
      const query = JSON.stringify(this.query);
      if (query !== shownQuery) content.ariaBusy = "true";
      try {
        const answer = await load();
        if (turn !== latest) return;
        // The minute is part of it, since times are shown as ages.
        const state = JSON.stringify([query, answer, Math.floor(Date.now() / 60_000)]);
        if (state !== shown) redraw(content, draw(answer));
        shown = state;
        fill(trouble);
      } catch (error) {
        if (turn !== latest) return;
        // An answer to another question must not stand under these controls.
        if (query !== shownQuery) {
          fill(content);
          shown = "";
        }
        fill(trouble, problem(error));
      }
      shownQuery = query;
      content.ariaBusy = null;
    };
    const poll = async () => {
      const started = performance.now();
      if (!document.hidden || !shown) await update();
      setTimeout(() => this.isOpen && poll(), Math.max(seconds * 1000, 5 * (performance.now() - started)));
    };
    this.parts.push(update);
    poll();
    return h("div", "", trouble, content);
  }

  /**
   * The page of a list that the address asks for.
   * @param {string} path
   * @param {Query} filters
   * @returns {Promise<Listing<any>>}
   */
  list(path, filters = {}) {
    return get(path, { ...filters, after: this.query.after, limit: PAGE_SIZE });
  }

  /** @param {Listing<unknown>} listing */
  pager({ next }) {
    const first = this.query.after && link(this.address({}), "First page", "button");
    const following = next && link(this.address({ after: next }), "Next page", "button next");
    return (first || following) && h("nav", { className: "actions pager", ariaLabel: "Pages" }, first, following);
  }

  /**
   * A button that does something, after a `question` if there is one.
   * @param {string} text
   * @param {() => Promise<unknown>} work
   * @param {string} [question]
   */
  action(text, work, question) {
    const button = h("button", { type: "button", name: text.split(" ")[0].toLowerCase(), className: question ? "danger" : "" }, text);
    button.onclick = async ({ detail: clicks }) => {
      // The second of a double click may meet a new button that does more.
      if (clicks > 1 || this.isActing || (question && !confirm(question))) return;
      this.isActing = true;
      fill(this.messages);
      await work().catch((error) => {
        fill(this.messages, problem(error));
        this.messages.scrollIntoView({ block: "nearest" });
      });
      this.isActing = false;
      if (this.isOpen) await this.refresh();
    };
    return button;
  }
}

/** @type {(path: string) => void} */
export const goTo = (path) => {
  location.hash = `#/${path}`;
};

/**
 * Replaces what a part shows, and keeps the keyboard's place and what was unfolded.
 * @param {HTMLElement} element
 * @param {Child} content
 */
function redraw(element, content) {
  const before = [...element.querySelectorAll(FOCUSABLE)];
  const focused = before.find((control) => control === document.activeElement);
  const unfolded = [...element.querySelectorAll("details")].map((details) => details.open);
  fill(element, content);
  for (const [index, details] of element.querySelectorAll("details").entries()) details.open = unfolded[index] ?? false;
  // Only the same control gets the focus back: another in its place might do something else.
  const same = [...element.querySelectorAll(FOCUSABLE)].filter((control) => control.outerHTML === focused?.outerHTML);
  const twins = before.filter((control) => control.outerHTML === focused?.outerHTML);
  const heir = focused && same.length === twins.length && same[twins.indexOf(focused)];
  if (heir instanceof HTMLElement) heir.focus({ preventScroll: true });
}
