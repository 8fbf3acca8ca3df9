"use strict";

/**
 * Sorts a table by a column: numbers descending and text ascending, or the reverse the second time.
 * Each entry is a `tbody`, so that a context keeps its detail beside it.
 * @param {HTMLTableElement} table
 * @param {HTMLTableCellElement} heading
 */
function sortBy(table, heading) {
  const numeric = heading.classList.contains("number");
  const previous = heading.getAttribute("aria-sort");
  const descending = previous ? previous === "ascending" : numeric;
  table.querySelector("[aria-sort]")?.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", descending ? "descending" : "ascending");

  /** @param {HTMLTableSectionElement} entry */
  const key = (entry) => {
    const cell = entry.rows[0].cells[heading.cellIndex];
    return cell.dataset.value ?? cell.textContent?.trim() ?? "";
  };
  /** @type {(a: string, b: string) => number} */
  const compare = numeric ? (a, b) => Number(a) - Number(b) : (a, b) => a.localeCompare(b);
  const sign = descending ? -1 : 1;
  table.append(...[...table.tBodies].sort((a, b) => sign * compare(key(a), key(b))));
}

for (const table of document.querySelectorAll("table")) {
  for (const heading of table.querySelectorAll("th")) {
    if (!heading.querySelector("button")) continue;
    heading.addEventListener("click", () => sortBy(table, heading));
  }
}

for (const row of document.querySelectorAll("tr.row")) {
  const button = row.querySelector("button");
  row.addEventListener("click", () => {
    button?.setAttribute("aria-expanded", String(button.getAttribute("aria-expanded") !== "true"));
  });
}

/**
 * Shows only the entries of each table that have this text, minor contexts included.
 * @param {string} text
 */
function search(text) {
  const wanted = text.trim().toLowerCase();
  for (const entry of document.querySelectorAll("tbody")) {
    const parts = [...entry.querySelectorAll(".name, .badge, .stack, code, figcaption")];
    const matches = parts.some((part) => part.textContent?.toLowerCase().includes(wanted));
    entry.classList.toggle("unmatched", !matches);
    entry.classList.toggle("matched", matches && wanted !== "");
  }
  const count = document.querySelectorAll("#contexts .matched").length;
  const outcome = count === 0 ? "No context matches." : `Contexts that match: ${count}`;
  document.getElementById("matches")?.replaceChildren(wanted === "" ? "" : outcome);
}

document.querySelector("#search")?.addEventListener("input", ({ target }) => {
  if (target instanceof HTMLInputElement) search(target.value);
});

const directories = [...document.querySelectorAll("#directories tbody")];
for (const directory of directories) {
  const button = directory.querySelector("button");
  button?.addEventListener("click", () => {
    button.setAttribute("aria-expanded", String(button.getAttribute("aria-expanded") !== "true"));
    let foldedAt = Infinity;
    for (const entry of directories) {
      const depth = Number(entry.getAttribute("data-depth"));
      if (entry.toggleAttribute("hidden", depth > foldedAt)) continue;
      foldedAt = entry.querySelector("[aria-expanded=false]") ? depth : Infinity;
    }
  });
}

/**
 * Lists who stalled in whichever stretch of the timeline is chosen. A click chooses all of it again.
 * @param {Element} section
 */
function offerStretches(section) {
  /** @type {[end: number, micros: number, contexts: [number, number][]][]} */
  const spans = JSON.parse(section.getAttribute("data-spans") ?? "[]");
  const area = section.querySelector(".area");
  if (!(area instanceof HTMLElement)) return;
  const rows = [...document.querySelectorAll("#stallers li")];
  const length = spans[spans.length - 1][0];
  /** @param {number} seconds */
  const text = (seconds) => (seconds < 1 ? `${+(seconds * 1e3).toPrecision(3)} ms` : `${seconds.toFixed(1)} s`);

  /** @type {(from: number, to: number) => void} Both are in seconds. */
  const choose = (from, to) => {
    const start = (/** @type {number} */ index) => spans[index - 1]?.[0] ?? 0;
    const chosen = [...spans.keys()].filter((index) => spans[index][0] >= from && start(index) <= to);
    const sums = rows.map(() => 0);
    for (const [, micros, contexts] of chosen.map((index) => spans[index])) {
      for (const [row, own] of contexts) sums[row] += own;
      sums[rows.length - 1] += contexts.reduce((rest, [, own]) => rest - own, micros);
    }
    const order = [...rows.keys()].sort((a, b) => sums[b] - sums[a]);
    for (const index of order) {
      rows[index].toggleAttribute("hidden", sums[index] === 0);
      rows[index].querySelector("b")?.replaceChildren(text(sums[index] / 1e6));
      rows[index].parentElement?.append(rows[index]);
    }
    const [first, last] = [start(chosen[0]), start(chosen[chosen.length - 1] + 1)];
    const isWhole = chosen.length === spans.length;
    area.style.setProperty("--left", `${(first / length) * 100}%`);
    area.style.setProperty("--right", isWhole ? "100%" : `${(1 - last / length) * 100}%`);
    document.getElementById("stretch")?.replaceChildren(isWhole ? "in the whole run" : `from ${text(first)} to ${text(last)}`);
  };
  /** @param {PointerEvent} event */
  const timeAt = ({ clientX }) => {
    const { left, width } = area.getBoundingClientRect();
    return Math.min(1, Math.max(0, (clientX - left) / width)) * length;
  };
  let anchor = 0;
  area.addEventListener("pointerdown", (event) => {
    area.setPointerCapture(event.pointerId);
    anchor = timeAt(event);
    choose(0, length);
  });
  area.addEventListener("pointermove", (event) => {
    if (area.hasPointerCapture(event.pointerId)) choose(Math.min(anchor, timeAt(event)), Math.max(anchor, timeAt(event)));
  });
  choose(0, length);
}

document.querySelectorAll("#when").forEach(offerStretches);

/**
 * @typedef {object} Frame
 * @property {Element} group
 * @property {SVGRectElement} box
 * @property {SVGTextElement} label
 * @property {string} name
 * @property {number} start In the graph's weight, as is `width`.
 * @property {number} width
 * @property {number} top
 */

const CHARACTER_PIXELS = 7.3;

/**
 * Makes a flame graph zoom, and returns the function that draws it.
 * @param {Element} graph
 * @returns {() => void}
 */
function animate(graph) {
  /** @type {Frame[]} */
  const frames = [...graph.querySelectorAll(".frames > g")].flatMap((group) => {
    const [box, label] = [group.querySelector("rect"), group.querySelector("text")];
    if (!box || !label) return [];
    const title = group.querySelector("title")?.textContent ?? "";
    const [start, width, top] = ["fg:x", "fg:w", "y"].map((name) => Number(box.getAttribute(name)));
    return [{ group, box, label, name: title.slice(0, title.lastIndexOf(" (")), start, width, top }];
  });
  let zoomed = frames.find((frame) => frames.every((other) => frame.top <= other.top));

  /** Spreads the zoomed frame over the whole width, and fits every label to its box. */
  const draw = () => {
    if (!zoomed) return;
    const pixels = graph.clientWidth;
    for (const frame of frames) {
      const left = Math.max(0, (frame.start - zoomed.start) / zoomed.width);
      const right = Math.min(1, (frame.start + frame.width - zoomed.start) / zoomed.width);
      frame.group.classList.toggle("outside", right <= left);
      frame.group.classList.toggle("above", frame.top < zoomed.top);
      if (right <= left) continue;
      frame.box.setAttribute("x", `${left * 100}%`);
      frame.box.setAttribute("width", `${(right - left) * 100}%`);
      frame.label.setAttribute("x", String(left * pixels + 4));
      const room = Math.floor(((right - left) * pixels - 8) / CHARACTER_PIXELS);
      const cut = room < 3 ? "" : `${frame.name.slice(0, room - 1)}…`;
      frame.label.textContent = frame.name.length <= room ? frame.name : cut;
    }
  };
  for (const frame of frames) {
    frame.group.addEventListener("click", () => {
      zoomed = frame;
      draw();
    });
  }
  graph.querySelector(".frames")?.setAttribute("x", "0");
  graph.querySelector(".frames")?.setAttribute("width", "100%");
  window.addEventListener("resize", draw);
  draw();
  return draw;
}

const graphs = [...document.querySelectorAll(".flame")];
const draws = graphs.map(animate);
document.querySelectorAll("[name=weight]").forEach((choice, chosen) => {
  choice.addEventListener("change", () => {
    graphs.forEach((graph, index) => graph.toggleAttribute("hidden", index !== chosen));
    draws[chosen]();
  });
});
