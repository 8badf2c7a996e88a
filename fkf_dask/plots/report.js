// Let each table be sorted and filtered. Users' text is only read and moved, and never parsed.
"use strict";

const FEWEST_ROWS_TO_FILTER = 8;
const naturally = new Intl.Collator("en", { numeric: true });

function compareCells(first, second, direction) {
  if (!first.textContent || !second.textContent) {
    return !first.textContent - !second.textContent; // Empty cells go last, either way.
  }
  if ("value" in first.dataset) {
    return direction * (Number(first.dataset.value) - Number(second.dataset.value) || 0);
  }
  return direction * naturally.compare(first.textContent, second.textContent);
}

function makeSortable(table, rows) {
  const headers = [...table.tHead.rows[0].cells];
  headers.forEach((header, column) => {
    const button = document.createElement("button");
    button.textContent = header.textContent;
    header.replaceChildren(button);
    button.addEventListener("click", () => {
      const direction = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      headers.forEach((other) => other.removeAttribute("aria-sort"));
      header.setAttribute("aria-sort", direction > 0 ? "ascending" : "descending");
      const sorted = [...rows].sort((a, b) => compareCells(a.cells[column], b.cells[column], direction));
      table.tBodies[0].append(...sorted);
    });
  });
}

function addFilter(table, rows) {
  const box = document.createElement("div");
  const input = document.createElement("input");
  const count = document.createElement("output");
  box.className = "filter";
  input.type = "search";
  input.placeholder = "Filter the rows";
  input.setAttribute("aria-label", input.placeholder);
  box.append(input, count);
  table.parentElement.before(box);
  input.addEventListener("input", () => {
    const wanted = input.value.toLowerCase();
    for (const row of rows) {
      row.hidden = ![...row.cells].some((cell) => cell.textContent.toLowerCase().includes(wanted));
    }
    const shown = rows.filter((row) => !row.hidden).length;
    count.textContent = wanted ? `${shown} of ${rows.length} rows` : "";
  });
}

for (const table of document.querySelectorAll("table")) {
  const rows = [...table.tBodies[0].rows];
  makeSortable(table, rows);
  if (rows.length >= FEWEST_ROWS_TO_FILTER) {
    addFilter(table, rows);
  }
}
