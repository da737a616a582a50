// The scenario planner. `gains` and `deviation` do the arithmetic of `Sliders` in front/sliders.py.
(() => {
  const model = data.sliders, root = document.getElementById("planner");
  const draws = model.levels.length, nodes = model.multiples.map(Math.sqrt);
  const floats = encoded => encoded && new Float32Array(bytes(encoded).buffer);
  const curves = floats(model.curves), pairs = floats(model.pairs);
  const most = model.multiples.at(-1), sum = values => values.reduce((a, b) => a + b, 0);
  const cost = multiples => model.other_cost + sum(multiples.map((m, c) => m * model.unit[c]));

  function weights(multiple) {
    const at = Math.sqrt(multiple);
    const piece = Math.min(nodes.findLastIndex(node => node <= at), nodes.length - 2);
    return model.spline[piece].map(powers => powers.reduce((total, term) => total * (at - nodes[piece]) + term, 0));
  }

  function alone(channel, multiple) {
    const gain = new Float64Array(draws);
    weights(multiple).forEach((weight, node) => {
      const first = (channel * nodes.length + node) * draws;
      for (let d = 0; d < draws; d++) gain[d] += weight * curves[first + d];
    });
    return model.is_log ? gain.map((g, d) => Math.log(Math.max(1 + g / model.levels[d], 1e-9))) : gain;
  }

  function gains(each) {
    const total = new Float64Array(draws);
    let first = 0;
    each.forEach((gain, i) => {
      for (let d = 0; d < draws; d++) total[d] += gain[d];
      for (const other of pairs ? each.slice(i + 1) : []) {
        for (let d = 0; d < draws; d++) total[d] += pairs[first + d] * gain[d] * other[d];
        first += draws;
      }
    });
    return model.is_log ? total.map((g, d) => model.levels[d] * Math.expm1(g)) : total;
  }

  function quantile(values, share) {
    const sorted = values.slice().sort(), at = share * (draws - 1), below = Math.floor(at);
    return sorted[below] + (at - below) * (sorted[below + 1] - sorted[below]);
  }

  function variance(values) {
    const mean = sum(values) / draws;
    return sum(values.map(value => (value - mean) ** 2)) / draws;
  }

  function deviation(each, gain) {
    if (model.totals) {
      const rise = variance(gain.map((g, d) => g + model.totals[d])) - variance(model.totals);
      return Math.sqrt(Math.max(model.sd ** 2 + rise, 0));
    }
    const unit = outcome => model.is_log ? outcome ** 2 : 1;
    let total = model.sd ** 2 / unit(model.outcome), pair = 0;
    multiples.forEach((multiple, c) => {
      total += sum(weights(multiple).map((weight, node) => weight * model.variances[c][node]));
      for (const other of model.covariances ? each.slice(c + 1) : []) {
        total += model.covariances[pair++] * each[c][0] * other[0];
      }
    });
    return Math.sqrt(Math.max(total * unit(model.outcome + gain[0]), 0));
  }

  const digits = size => new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: size });
  const short = (value, size = 3) => digits(size).format(value).replace("K", "k");
  const signed = value => (value > 0 ? "+" : "") + short(value);
  const relative = (now, before) => before ? `${signed(Math.round(100 * (now / before - 1)) + 0)}%` : "";
  const rows = [...root.querySelectorAll("[data-channel]")], total = root.querySelector("[data-total]");
  let multiples = [...model.start], mix = multiples, figures = {};

  function showRow(row, money, before, edited) {
    const [slider, field] = row.querySelectorAll("input");
    if (edited !== slider) slider.value = money;
    if (edited !== field) field.value = money >= 1000 ? Math.round(money) : +money.toPrecision(4);
    row.querySelector("output").textContent = relative(money, before);
  }

  function show(edited) {
    const each = multiples.map((m, c) => m === model.start[c] ? new Float64Array(draws) : alone(c, m));
    const gain = gains(each), outcome = model.outcome + gain[0], reach = 1.959964 * deviation(each, gain);
    figures = {
      cost: cost(multiples), outcome, outcome_lower: outcome - reach, outcome_upper: outcome + reach,
      gain: gain[0], gain_lower: quantile(gain, 0.025), gain_upper: quantile(gain, 0.975),
      extra_cost: cost(multiples) - cost(model.start),
    };
    if (Math.abs(figures.extra_cost) < 1e-8 * figures.cost) figures.extra_cost = 0;
    for (const [name, value] of Object.entries(figures)) {
      const output = root.querySelector(`[data-figure=${name}]`);
      output.dataset.value = value;
      output.textContent = /gain|extra/.test(name) ? signed(value) : short(value, 4);
    }
    for (const row of rows) {
      const c = row.dataset.channel;
      showRow(row, multiples[c] * model.unit[c], model.start[c] * model.unit[c], edited);
      row.classList.toggle("beyond", multiples[c] > Math.max(model.seen[c], model.start[c]) * (1 + 1e-9));
    }
    showRow(total, figures.cost, cost(model.start), edited);
    root.querySelector("#beyond").hidden = !root.querySelector(".beyond");
  }

  function listen(row, least, greatest, move) {
    for (const input of row.querySelectorAll("input")) {
      Object.assign(input, { min: least, max: greatest });
      input.addEventListener("input", () => {
        if (!Number.isFinite(input.valueAsNumber)) return;
        const money = Math.min(Math.max(input.valueAsNumber, least), greatest);
        move(money);
        show(input.valueAsNumber > greatest ? null : input);
      });
      input.addEventListener("change", () => show());
    }
  }

  for (const row of rows) {
    const c = Number(row.dataset.channel);
    listen(row, 0, most * model.unit[c], money => mix = multiples = multiples.with(c, money / model.unit[c]));
  }
  // The total keeps the latest mix of channels, until a channel reaches the end of its curve.
  listen(total, model.other_cost, cost(model.start.map(m => m * most)), money => {
    const shape = mix.some(m => m > 0) ? mix : model.start;
    const scaled = factor => shape.map(m => Math.min(m * factor, most));
    let low = 0, high = 1e6;
    for (let i = 0; i < 80; i++) {
      const middle = (low + high) / 2;
      if (cost(scaled(middle)) > money) high = middle; else low = middle;
    }
    multiples = scaled(low);
  });
  for (const button of root.querySelectorAll("[data-set]")) {
    button.addEventListener("click", () => {
      mix = multiples = model[button.dataset.set].map(m => Math.min(m, most));
      show();
    });
  }
  root.querySelector("#save").addEventListener("click", () => {
    const amounts = multiples.map((m, c) => {
      const change = model.start[c] ? `${(100 * (m - 1)).toFixed(6)}%` : m * model.unit[c] || "";
      return m === model.start[c] ? "" : change;
    });
    download("scenario", `${data.scenario_header}From the report,${amounts.join(",")}\n`);
  });
  show();
})();
