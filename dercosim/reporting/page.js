"use strict";

const saving = (format, icon) => ({
  name: `Save as ${format.toUpperCase()}`,
  icon,
  click: (chart) => Plotly.downloadImage(chart, { format, scale: format === "png" ? 3 : 1, filename: "figure" }),
});
const config = {
  responsive: true,
  displaylogo: false,
  modeBarButtons: [["zoom2d", "pan2d", "resetScale2d"], [saving("svg", Plotly.Icons.disk), saving("png", Plotly.Icons.camera)]],
};

// Each layer holds one byte a bus and time: 0 for no value, then from its least to its most.
function addControls(chart, { times, layers, buses }) {
  const [bar, choice, slider, label] = ["div", "select", "input", "span"].map((tag) => document.createElement(tag));
  bar.className = "controls";
  choice.setAttribute("aria-label", "Quantity");
  slider.setAttribute("aria-label", "Time");
  Object.assign(slider, { type: "range", max: times.length - 1 });
  for (const layer of layers) {
    choice.add(new Option(layer.name));
    layer.bytes = Uint8Array.from(atob(layer.bytes), (letter) => letter.charCodeAt(0));
  }
  const paint = () => {
    const { bytes, low, high, scale } = layers[choice.selectedIndex];
    const now = bytes.subarray(slider.valueAsNumber * buses, (slider.valueAsNumber + 1) * buses);
    const values = Array.from(now, (byte) => (byte ? low + ((byte - 1) / 254) * (high - low) : null));
    label.textContent = times[slider.valueAsNumber];
    const marker = { color: [values], cmin: low, cmax: high, colorscale: [scale], "colorbar.title.text": choice.value.replaceAll("<", "&lt;") };
    Plotly.restyle(chart, Object.fromEntries(Object.entries(marker).map(([key, value]) => [`marker.${key}`, value])), [1]);
  };
  choice.onchange = () => {
    slider.value = layers[choice.selectedIndex].worst;
    paint();
  };
  slider.oninput = paint;
  bar.append(choice, slider, label);
  chart.before(bar);
  choice.onchange();
}

for (const chart of document.querySelectorAll(".chart")) {
  const { data, layout, map } = JSON.parse(chart.nextElementSibling.textContent);
  Plotly.newPlot(chart, data, layout, config).then(() => map && addControls(chart, map));
}
