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
