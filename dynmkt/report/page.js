// Draws the charts, and serves the tables. All text from the data is set as text, never as HTML.
const data = JSON.parse(document.getElementById("data").textContent);
const bytes = encoded => Uint8Array.from(atob(encoded), letter => letter.charCodeAt(0));

for (const button of document.querySelectorAll("[data-table]")) {
  button.addEventListener("click", () => download(button.dataset.table, data.tables[button.dataset.table]));
}

function download(name, text) {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
  link.download = `${name}.csv`;
  link.click();
}

async function drawCharts() {
  const packed = new Blob([bytes(document.getElementById("plotly").textContent)]).stream();
  const script = document.createElement("script");
  script.textContent = await new Response(packed.pipeThrough(new DecompressionStream("gzip"))).text();
  document.head.append(script);
  const draw = (chart, index) => {
    const { data: traces, layout } = data.figures[chart.dataset.exhibit][index];
    return Plotly.react(chart, traces, layout, { displayModeBar: false, responsive: true });
  };
  for (const chart of document.querySelectorAll(".chart")) await draw(chart, chart.dataset.index);
  for (const menu of document.querySelectorAll("select[data-exhibit]")) {
    const redraw = () => draw(menu.closest("section").querySelector(".chart"), menu.selectedIndex);
    menu.addEventListener("change", redraw);
    if (menu.selectedIndex) await redraw();
  }
}

const drawn = document.getElementById("plotly") ? drawCharts() : Promise.resolve();
drawn.then(() => document.body.classList.add("drawn"));

// Paper cannot be unfolded, so the front's tables and notes are opened for it, but for the long schedule.
addEventListener("beforeprint", () => {
  const folded = [...document.querySelectorAll("main details:not([open]):not(#plan :has(table))")];
  folded.forEach(details => details.open = true);
  addEventListener("afterprint", () => folded.forEach(details => details.open = false), { once: true });
});

const headings = document.querySelectorAll("#series th");
headings.forEach((heading, column) => heading.addEventListener("click", () => {
  const sign = heading.ariaSort === "ascending" ? -1 : 1;
  headings.forEach(other => other.ariaSort = null);
  heading.ariaSort = sign > 0 ? "ascending" : "descending";
  const body = document.querySelector("#series tbody");
  const words = new Intl.Collator(undefined, { numeric: true });
  const compare = (a, b) => {
    if (a.dataset.v === undefined) return sign * words.compare(a.textContent, b.textContent);
    const x = Number(a.dataset.v), y = Number(b.dataset.v);
    return isNaN(x) - isNaN(y) || sign * (x - y) || 0;
  };
  body.append(...[...body.rows].sort((a, b) => compare(a.cells[column], b.cells[column])));
}));
