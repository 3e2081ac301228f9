// Tables that sort by a heading, and things that are picked by mouse or keyboard.
const inOrder = new Intl.Collator("en", { numeric: true }).compare;

function sortKey(cell) {
  if (!("value" in cell.dataset)) return cell.textContent.trim();
  return Number.isNaN(Number(cell.dataset.value)) ? Number.MAX_VALUE : Number(cell.dataset.value);
}

function sortBy(heading) {
  const table = heading.closest("table"), sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of table.querySelectorAll("th")) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const keyed = [...table.tBodies[0].rows].map((row) => [sortKey(row.cells[heading.cellIndex]), row]);
  keyed.sort(([one], [other]) => sign * (typeof one === "string" ? inOrder(one, other) : one - other));
  table.tBodies[0].append(...keyed.map(([, row]) => row));
}

function onPick(items, state, show) {
  const pick = (picked) => {
    for (const item of items) item.setAttribute(state, item === picked);
    show(picked);
  };
  for (const item of items) {
    item.setAttribute("tabindex", 0);
    item.addEventListener("click", () => pick(item));
    item.addEventListener("keydown", (event) => {
      if (event.key !== "Enter" && event.key !== " ") return;
      event.preventDefault();
      pick(item);
    });
  }
  return pick;
}

for (const button of document.querySelectorAll("th button")) button.addEventListener("click", () => sortBy(button.parentElement));
