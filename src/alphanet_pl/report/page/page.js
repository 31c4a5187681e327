const collator = new Intl.Collator(undefined, { numeric: true });

function sortBy(header) {
  const body = header.closest("table").tBodies[0];
  const sign = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of header.parentNode.cells) other.removeAttribute("aria-sort");
  header.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const keyed = Array.from(body.rows, (row) => [row.cells[header.cellIndex].textContent, row]);
  const isNumeric = header.classList.contains("n") || keyed.every(([text]) => !isNaN(text));
  keyed.sort(([a], [b]) => {
    if (!isNumeric) return sign * collator.compare(a, b);
    const [x, y] = [parseFloat(a), parseFloat(b)];
    return isNaN(x) || isNaN(y) ? isNaN(x) - isNaN(y) : sign * (x - y);
  });
  body.replaceChildren(...keyed.map(([, row]) => row));
}

function search(input) {
  const block = input.closest(".table");
  const wanted = input.value.trim().toLowerCase();
  const rows = Array.from(block.querySelector("tbody").rows);
  for (const row of rows) {
    row.hidden = !Array.from(row.cells).some((cell) => cell.textContent.toLowerCase().includes(wanted));
  }
  block.querySelector("output").value = `${rows.filter((row) => !row.hidden).length} of ${rows.length}`;
}

for (const header of document.querySelectorAll("th")) header.addEventListener("click", () => sortBy(header));
for (const input of document.querySelectorAll("input")) input.addEventListener("input", () => search(input));

// On a narrow screen, a figure's panels are shown one below the other in place of the image.
function addPanels(image) {
  const [rows, columns] = [Number(image.dataset.rows), Number(image.dataset.columns)];
  if (columns === 1) return;
  const panels = document.createElement("div");
  panels.className = "panels";
  panels.setAttribute("role", "img");
  panels.setAttribute("aria-label", image.alt);
  for (let index = 0; index < rows * columns; index++) {
    const [row, column] = [Math.floor(index / columns), index % columns];
    Object.assign(panels.appendChild(document.createElement("div")).style, {
      aspectRatio: `${image.naturalWidth / columns} / ${image.naturalHeight / rows}`,
      backgroundImage: `url(${image.src})`,
      backgroundSize: `${100 * columns}% ${100 * rows}%`,
      backgroundPosition: `${(100 * column) / (columns - 1)}% ${(100 * row) / Math.max(1, rows - 1)}%`,
    });
  }
  image.before(panels);
}

addEventListener("load", () => Array.from(document.images).forEach(addPanels));
