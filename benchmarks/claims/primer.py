"""Naik (2015): the bias of least squares, and the control results. All markets are simulated.

A control study draws its markets, runs each under the rule of `dm.control` and under rivals, and
sums the discounted profit. A rival is a family of policies, and gets its best member in hindsight.
"""

import itertools

import jax
import numpy as np
import pandas as pd

import dynmkt as dm
from benchmarks.claims.summaries import mean_and_error, tally

SEED, MARKETS = 2015, 100
RANGES = {"effect": (0.5, 1.5), "decay": (0.1, 0.5), "margin": (1, 3), "discount": (0.1, 0.3)}
LEVELS = np.geomspace(0.25, 4, 25)  # a rival's multiples of a reference spend
NUDGES = np.array([0.8, 1.25])
TIE = 1e-4  # a rival must earn this much more, relatively, to beat the rule


def least_squares(count=200, weeks=104, effect=0.5, carryover=0.8):
    """Section 2.2.1. The noise is a multiple of the deviation of true awareness."""
    rng, parts, slopes = np.random.default_rng(SEED), [], {}
    for schedule, noise in itertools.product(("flights", "independent"), (0.25, 0.5, 1.0)):
        shape = weeks + 50, count
        switches = rng.random(shape) < (1 / 6 if schedule == "flights" else 1 / 2)
        grps = switches.cumsum(axis=0) % 2 * rng.gamma(16, 1, shape)
        awareness = effect * grps + rng.normal(0, 1, shape)
        for t in range(1, len(grps)):
            awareness[t] += carryover * awareness[t - 1]
        grps, awareness = grps[-weeks:].T, awareness[-weeks:].T
        recall = awareness + noise * awareness.std() * rng.normal(size=awareness.shape)
        design = np.stack([grps[:, 1:], recall[:, :-1], np.ones((count, weeks - 1))], axis=-1)
        for name, width in (("least squares", 2), ("with an intercept", 3)):
            solved = np.linalg.pinv(design[..., :width]) @ recall[:, 1:, None]
            slopes[schedule, noise, name] = solved[:, :2, 0]
        series, week = np.indices(recall.shape).reshape(2, -1)
        columns = {"series": series, "week": week, "grps": grps.ravel(), "recall": recall.ravel()}
        parts.append(pd.DataFrame(columns).assign(schedule=schedule, noise=noise))
    model, by = dm.models.Awareness("recall", media="grps"), ["schedule", "noise", "series"]
    fit = dm.fit(model, pd.concat(parts), date="week", by=by)
    estimates = fit.params["estimate"].unstack()[["grps", "carryover"]]
    for (schedule, noise), cell in estimates.groupby(by[:2]):
        slopes[schedule, float(noise), "Kalman"] = cell.to_numpy()
    print(repr(fit))
    for key in sorted(slopes):
        biases = map(mean_and_error, (slopes[key] / [effect, carryover] - 1).T)
        print(*key, "bias in the effect {} and in carry-over {}".format(*biases))


def draw_markets(count=MARKETS, **ranges):
    """Uniform parameters, each a column so that policies can lie along the rows."""
    rng = np.random.default_rng(SEED)
    return {name: rng.uniform(*ends, (count, 1)) for name, ends in (RANGES | ranges).items()}


def solve(function, markets, **terms):
    """A rule for each market, with the same layout. Any invalid one stops the study."""
    rules = jax.jit(jax.vmap(jax.vmap(lambda market: function(**market, **terms))))(markets)
    assert rules.valid.all()
    return jax.tree.map(np.asarray, rules)


def run(market, start, discount, horizon=80.0, steps=400):
    """Discounted profit and the last state, by Runge-Kutta steps.

    `market(state, t)` gives the state's drift and the flow of profit. It is told the time of a
    step's middle, so that a pulse switches between steps.
    """
    dt, state, profit = horizon / steps, start, 0
    for step in range(steps):
        drift, move = 0, 0
        for part, weight in ((0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1, 1 / 6)):
            drift, flow = market(state + part * dt * drift, (step + 0.5) * dt)
            move += weight * dt * drift
            profit += weight * dt * flow * np.exp(-discount * (step + part) * dt)
        state = state + move
    return profit, state


def report(title, value, rivals):
    """Print how much less each rival's best member earns than the rule."""
    print(title)
    for name, values in rivals.items():
        loss = (value[:, 0] - values.max(axis=1)) / np.abs(value[:, 0])
        print(
            f"  {name}: beats the rule in {tally(loss < -TIE)}; loses a median of "
            f"{np.median(loss):.2%}, and from {loss.min():.2%} to {loss.max():.2%}",
            flush=True,
        )


def root(values):
    return np.sqrt(np.maximum(values, 0))


def usual_rivals(earn, rule, spend, sales):
    """The textbook policies, about a reference spend and the sales that go with it."""
    return {
        "the rule, a fifth less or a quarter more": earn(lambda x, t: NUDGES * rule(x, t)),
        "constant spend": earn(lambda x, t: LEVELS * spend),
        "a share of sales": earn(lambda x, t: LEVELS * spend * x / sales),
        "pulses": earn(lambda x, t: 2 * LEVELS * spend * (t % 2 < 1)),
    }


def one_medium():
    """Nerlove-Arrow, Sethi and Vidale-Wolfe, from sales of 0.1."""
    markets = draw_markets()
    effect, decay, margin, discount = markets.values()

    def contest(title, response, rule, spend, sales, steps=400):
        def earn(policy):
            def market(x, t):
                u = policy(x, t)
                return effect * response(u, x) - decay * x, margin * x - u

            return run(market, 0.1, discount, steps=steps)[0]

        report(title, earn(rule), usual_rivals(earn, rule, spend, sales))

    steady = solve(dm.control.nerlove_arrow, markets)
    reference = steady.spend, steady.steady_state
    contest("Nerlove-Arrow", lambda u, x: root(u), lambda x, t: steady.spend, *reference)

    sethi = solve(dm.control.sethi, markets)
    reference = sethi.gain**2 * (1 - sethi.steady_state), sethi.steady_state
    rule = lambda x, t: sethi.gain**2 * (1 - x)  # noqa: E731
    contest("Sethi", lambda u, x: root(u * (1 - x)), rule, *reference)

    effect, cap = 2 * effect, 2.0  # so that advertising pays in every market
    hold = solve(dm.control.vidale_wolfe, markets | {"effect": effect}, max_spend=cap)

    def approach(x, t):
        """The rule's switch, made continuous so that it does not chatter between steps."""
        return np.clip(hold.spend + 20 * (hold.level - x) / (effect * (1 - hold.level)), 0, cap)

    response = lambda u, x: np.minimum(u, cap) * (1 - x)  # noqa: E731
    contest("Vidale-Wolfe", response, approach, hold.spend, hold.level, steps=1600)


def s_shaped():
    """Section 2.2.7: long-run profit when Vidale-Wolfe's response is u² / (half² + u²)."""
    markets = draw_markets(half=(0.1, 0.5))
    effect, decay, margin, _, half = (v[..., None] for v in markets.values())
    spend, duty = np.geomspace(0.02, 3, 200)[:, None], np.linspace(0.05, 1, 20)
    force = effect * spend**2 / (half**2 + spend**2)
    speed, ceiling, best = force + decay, force / (force + decay), []
    periods = (0.25, 0.5, 1, 2, 4, 8)
    for period in periods:
        rise, fall = np.exp(-speed * duty * period), np.exp(-decay * (1 - duty) * period)
        peak = ceiling * (1 - rise) / (1 - rise * fall)
        area = ceiling * duty * period + peak * (1 - fall) * (1 / decay - 1 / speed)
        best.append((margin * area / period - duty * spend).max(axis=1))
    best = np.stack(best, axis=1)  # market, period, duty
    constant, pulsed = best[:, 0, -1].clip(0), best[..., :-1].max(axis=2)
    wins = pulsed.max(axis=1) > constant * (1 + TIE)
    print(f"Some pulse beats the best constant spend in {tally(wins)}")
    print(f"  there the fastest pulse is the best in {tally(pulsed[wins].argmax(axis=1) == 0)}")


def synergy():
    """Section 6.1, and Sethi's model with two media. The second medium is the weaker."""
    markets = draw_markets(weakness=(0.2, 0.9), strength=(0.05, 0.6))
    effect, decay, margin, discount, weakness, strength = markets.values()
    costate, effects = margin / (discount + decay), np.stack([effect, effect * weakness], axis=-1)
    terms = {"effect": effects, "decay": decay, "margin": margin, "discount": discount}
    for title, function, kappa, saturates in (
        ("Goodwill with synergy", dm.control.synergy, 2 * strength / costate, False),
        ("Sethi with two media", dm.control.sethi_two_media, strength, True),
    ):
        rules = (solve(function, terms | {"synergy": k * kappa}) for k in (0, 1, 1.01))
        none, best, more = (rule.gain**2 if saturates else rule.spend for rule in rules)

        def earn(spend, kappa=kappa, saturates=saturates):
            """In Sethi's model, spend is this times the untapped market."""
            roots = root(spend)
            joint = root(roots.prod(-1)) if saturates else roots.prod(-1)
            force, cost = (effects * roots).sum(-1) + kappa * joint, spend.sum(-1)

            def market(x, t):
                room = 1 - saturates * x
                return force * room - decay * x, margin * x - cost * room

            return run(market, 0.1, discount)[0]

        budget, added = best.sum(-1, keepdims=True), more - best
        shares = np.linspace([0.02, 0.98], [0.98, 0.02], 49)
        rivals = {
            "the plan that ignores synergy": earn(none),
            "the same budget, split as without synergy": earn(
                budget * none / none.sum(-1, keepdims=True)
            ),
            "the same budget, split evenly": earn(budget * [0.5, 0.5]),
            "the same budget, at any split": earn(budget * shares),
            "the rule, a fifth less or a quarter more": earn(NUDGES[:, None] * best),
        }
        report(title, earn(best), rivals)
        share, fair = added[..., 1] / added.sum(-1), best[..., 1] / budget[..., 0]
        print(
            f"  With 1% more synergy, spend rises in {tally(added.sum(-1) > 0)}. The weaker medium "
            f"gets more than its share of the rise in {tally(share > fair)}, "
            f"and more than half in {tally(share > 0.5)}"
        )


def compete(title, effect, margin, discount, gain, promised):
    """The first brand tries other policies while the rest keep to the equilibrium."""
    brands = effect.shape[-1]

    def play(policy):
        def market(shares, t):
            spend = gain**2 * (1 - shares)
            own = policy(shares, spend).clip(0)  # a rival policy can drive its share below zero
            spend = spend + (own - spend[..., 0])[..., None] * (np.arange(brands) == 0)
            wins = effect * root(spend * (1 - shares))
            drift = wins - (wins.sum(-1, keepdims=True) - wins) / (brands - 1)
            return drift, margin[..., 0] * shares[..., 0] - own

        return run(market, np.append(0.2, np.full(brands - 1, 0.8 / (brands - 1))), discount)

    value, settled = play(lambda x, u: u[..., 0])
    np.testing.assert_allclose(value[:, 0], promised, atol=0.01)
    steady = gain**2 * (1 - settled)
    rivals = {
        "the rule, a fifth less or a quarter more": lambda x, u: NUDGES * u[..., 0],
        "constant spend": lambda x, u: LEVELS * steady[..., 0],
        "a share of sales": lambda x, u: LEVELS * steady[..., 0] * x[..., 0] / settled[..., 0],
        "competitive parity": lambda x, u: (
            x[..., 0] * u[..., 1:].sum(-1) / x[..., 1:].sum(-1).clip(0.01)
        ),
    }
    report(title, value, {name: play(policy)[0] for name, policy in rivals.items()})
    return settled[:, 0], steady[:, 0]


def competition():
    """Section 6.2 and equation 2.21, with shares that sum to one."""
    markets = draw_markets()
    del markets["decay"]
    rule = solve(dm.control.sethi_duopoly, markets, start=0.2)
    pairs = (np.dstack([markets[name]] * 2) for name in ("effect", "margin"))
    compete("Two equal brands", *pairs, markets["discount"], rule.gain[..., None], rule.value[:, 0])

    rng = np.random.default_rng(SEED)
    for brands in (2, 3):
        effect, margin = (rng.uniform(*RANGES[n], (MARKETS, brands)) for n in ("effect", "margin"))

        def equilibrium(effect, margin, discount, n=brands):
            start = np.append(0.2, np.full(n - 1, 0.8 / (n - 1)))
            terms = {"margin": margin, "cost": 1.0, "discount": discount, "start": start}
            return dm.control.nash(
                effect=effect, rivalry=np.ones((n, 1)) * effect / (n - 1), **terms
            )

        rules = jax.jit(jax.vmap(equilibrium))(effect, margin, markets["discount"][:, 0])
        valid = np.asarray(rules.valid)
        title = f"{brands} unequal brands, in the {valid.sum()} markets whose shares stay in range"
        effect, margin, gain = (np.asarray(v)[valid, None] for v in (effect, margin, rules.gain))
        discount, promised = markets["discount"][valid], np.asarray(rules.value)[valid, 0]
        shares, spend = compete(title, effect, margin, discount, gain, promised)
        ends = shares.argsort(axis=1)[:, [0, -1]]
        for name, values in (("in all", spend), ("for each point of share", spend / shares)):
            small, large = np.take_along_axis(values, ends, axis=1).T
            print(f"  The smallest outspends the largest {name} in {tally(small > large)}")


def crisis():
    """Section 6.3. Profit is averaged over the time of the crisis by Gaussian quadrature."""
    markets = draw_markets(hazard=(0.05, 0.3), damage=(0.2, 0.8), kept=(0.3, 1))
    effect, decay, margin, discount, hazard, damage, kept = markets.values()
    del markets["kept"]
    nodes, weights = np.polynomial.legendre.leggauss(12)
    times = -np.log((1 + nodes[:, None, None]) / 2) / hazard

    for title, after in (("that leaves the effect alone", 1), ("that also weakens it", kept)):
        effects = effect, effect * after
        terms = markets | {"effect": np.stack(effects, axis=-1)}
        unaware, rule, fearful = (
            solve(dm.control.crisis, terms | {"hazard": k * hazard}).gain for k in (0, 1, 2)
        )

        def earn(policy, effects=effects):
            def market(x, phase):
                u = policy(x, phase)
                return effects[phase] * root(u * (1 - x)) - decay * x, margin * x - u

            first, x = run(lambda x, t: market(x, 0), 0.1, discount, times, 200)
            second, _ = run(lambda x, t: market(x, 1), (1 - damage) * x, discount, steps=200)
            return np.tensordot(weights / 2, first + np.exp(-discount * times) * second, 1)

        def follow(gain, scale=1.0):
            return lambda x, phase: scale * gain[..., phase] * (1 - x)

        usual = LEVELS[:19:2] * rule[..., 0]
        rivals = {
            "the rule, a fifth less or a quarter more": earn(follow(rule, NUDGES)),
            "the rule that expects no crisis": earn(follow(unaware)),
            "constant spend": earn(lambda x, phase, usual=usual: usual / 2),
            "a share of sales": earn(lambda x, phase, usual=usual: usual * x),
        }
        report(f"A crisis {title}", earn(follow(rule)), rivals)

        before, later = [], []
        for gain in (rule, fearful):
            # Under the rule, sales close their gap to a steady state exponentially.
            force = effect * root(gain[..., 0])
            steady = force / (force + decay)
            sales = steady + (0.1 - steady) * np.exp(-(force + decay) * np.linspace(0, 5, 51))
            before.append(gain[..., 0] * (1 - sales))
            later.append(gain[..., 1] * (1 - (1 - damage) * sales[:, -1:]))
        falls, rises = (before[1] < before[0]).all(axis=1), (later[1] > later[0])[:, 0]
        print(
            f"  With twice the hazard and a crisis at time 5, spend is lower throughout before it "
            f"in {tally(falls)}, higher after it in {tally(rises)}, and both in "
            f"{tally(falls & rises)}"
        )


def pulsing(periods=12):
    """Section 2.2.2: awareness from one budget when advertising wears out."""
    rng = np.random.default_rng(SEED)
    carryover, wear, recovery = rng.uniform([0.5, 0.05, 0.2], [0.9, 0.5, 0.9], (MARKETS, 3)).T
    markets = {"carryover": carryover[:, None], "recovery": recovery[:, None]}
    for title, rate in (("Wear-out", wear[:, None]), ("No wear-out", 0 * wear[:, None])):

        def earn(spend, rate=rate):
            awareness, quality, total = 0, 1, 0
            for t in range(300):
                u = spend[..., t] if t < periods else 0
                awareness = markets["carryover"] * awareness + quality * root(u)
                rested = quality + markets["recovery"] * (1 - quality)
                quality = np.where(u > 0, (1 - rate) * quality, rested)
                total += 0.99**t * awareness
            return total

        terms = {"effect": 1.0, "discount_factor": 0.99, "budget": float(periods)}
        terms |= {"periods": periods, "candidates": 128}
        best = solve(dm.control.wearout, markets | {"wear": rate}, **terms)
        tapers = np.linspace(0.2, 1, 81)[:, None] ** np.arange(periods)
        rivals = {
            "even spend": earn(np.ones(periods)),
            "always on, tapering": earn(periods * tapers / tapers.sum(1, keepdims=True)),
            "every other period": earn(2.0 * (np.arange(periods) % 2 == 0)),
        }
        report(title, earn(best.spend), rivals)
        print(f"  The best schedule rests in {tally(~best.on.all(axis=-1))}")


def memory(horizon=40.0, delay=2.0, dt=0.01):
    """Equation 2.27: cycles from delayed forgetting, by Euler steps from no awareness."""
    markets = draw_markets(decay=(0.05, 0.7), discount=(0.02, 0.1))
    effect, decay, margin, discount = markets.values()
    times, lag = np.arange(dt / 2, horizon, dt), round(delay / dt)
    terms = {"times": times, "delay": delay, "horizon": horizon, "max_delays": 20}
    plan = solve(dm.control.delayed_forgetting, markets, **terms)

    def earn(spend):
        path, profit = [0.0] * (lag + 1), 0
        for step, t in enumerate(times):
            u, forgotten = spend(step), decay * (path[0] + path[1]) / 2
            path = [*path[1:], path[-1] + dt * (effect * root(u) - forgotten)]
            profit += dt * np.exp(-discount * t) * (margin * (path[-1] + path[-2]) / 2 - u)
        return profit

    mean = plan.spend.mean(axis=-1)
    rivals = {
        "the rule, a fifth less or a quarter more": earn(lambda i: NUDGES * plan.spend[..., i]),
        "constant spend": earn(lambda i: LEVELS**0.25 * mean),
    }
    report("Delayed forgetting", earn(lambda i: plan.spend[..., i]), rivals)
    peaks = np.diff((np.diff(plan.spend[:, 0]) > 1e-9).astype(int)).clip(max=0).sum(axis=1) * -1
    long = decay[:, 0] * delay > 1 / np.e
    print(
        f"  Spend has two peaks or more in {tally(peaks[long] > 1)} with decay · delay over 1/e, "
        f"and in {tally(peaks[~long] > 1)} others. Awareness turns negative in "
        f"{tally(plan.least_awareness < -1e-9)}"
    )


def launch(count=30, pieces=10, horizon=10.0, cap=0.3):
    """Section 2.2.8: advertising under the generalised Bass model, from a low and a high start."""
    ranges = {"p": (0.01, 0.05), "q": (0.2, 0.5), "effect": (0.1, 0.5), "margin": (50, 150)}
    markets = draw_markets(count, **ranges)
    del markets["decay"]
    markets = {name: np.repeat(values, 2, axis=1) for name, values in markets.items()}
    markets["advertising"] = np.tile([0.001, 1.0], (count, 1))
    terms = {"horizon": horizon, "max_growth": cap, "pieces": pieces}
    plans = solve(dm.control.bass_advertising, markets, **terms).controls
    for i, first in enumerate(markets["advertising"][0]):

        def earn(growth, i=i, first=first):
            p, q, effect, margin, discount = (markets[n][:, [i]] for n in (*ranges, "discount"))

            def market(state, t):
                (adopters, spend), g = state, growth(int(t * pieces / horizon))
                rate = (p + q * adopters) * (1 - adopters) * (1 + effect * g)
                return np.stack(np.broadcast_arrays(rate, g * spend)), margin * rate - spend

            return run(market, np.array([0, first])[:, None, None], discount, horizon, 100)[0]

        plan = plans[:, [i]]
        rivals = {
            "constant spend": earn(lambda piece: 0.0),
            "steady growth or decline": earn(lambda piece: np.linspace(-cap, cap, 25)),
        }
        report(f"Bass, from {first}", earn(lambda piece, plan=plan: plan[..., piece]), rivals)
        rises, falls = (plan > 0).all(axis=-1), (plan < 0).all(axis=-1)
        print(f"  Advertising rises throughout in {tally(rises)}, and falls in {tally(falls)}")


def regimes(paths=400, periods=100, discount=0.9):
    """Section 7: a boom and a slump, seen before spending. Policies meet the same regimes."""
    rng = np.random.default_rng(SEED)
    effect, carryover, stay = (
        rng.uniform(*ends, (MARKETS, 1, 2)) for ends in ((0.3, 1.5), (0.3, 0.9), (0.6, 0.95))
    )
    transition = np.where(np.eye(2), stay[..., None], 1 - stay[..., None])
    markets = {"effect": effect, "carryover": carryover, "transition": transition}
    terms = {"margin": 1.0, "discount_factor": discount}
    rule = solve(dm.control.by_regime, markets, **terms).spend
    lasting = solve(
        dm.control.by_regime, markets | {"transition": 0 * transition + np.eye(2)}, **terms
    )

    # Profit is linear in the root of each regime's spend, so one simulation values every policy.
    in_regime = np.eye(2)[rng.integers(2, size=(MARKETS, paths))]
    stock, sales, exposure = 0, 0, 0
    for t in range(periods):
        stock = (in_regime * carryover).sum(-1, keepdims=True) * stock + in_regime * effect
        sales, exposure = sales + discount**t * stock, exposure + discount**t * in_regime
        stays = rng.random((MARKETS, paths, 1)) < (in_regime * stay).sum(-1, keepdims=True)
        in_regime = np.where(stays, in_regime, 1 - in_regime)
    sales, exposure = (total.mean(axis=1, keepdims=True) for total in (sales, exposure))

    def earn(spend):
        return np.sum(sales * root(spend) - exposure * spend, axis=-1)

    rivals = {
        "the rule, a fifth less or a quarter more": earn(NUDGES[:, None] * rule),
        "constant spend": earn(LEVELS[:, None] * rule.mean(-1, keepdims=True)),
        "the rule for a regime that lasts": earn(lasting.spend),
    }
    report("Two regimes", earn(rule), rivals)


def uncertainty(paths=100, dt=0.05, horizon=60):
    """Sections 5.2 and 6.3: with Brownian noise, feedback against the same plan fixed ahead."""
    markets = draw_markets(curvature=(0.1, 0.5), variance=(0.1, 0.5))
    effect, decay, margin, discount, curvature, variance = markets.values()
    rule = solve(dm.control.quadratic, markets, cost=1.0)
    scales, listens = np.array([1, 1, *NUDGES]), np.array([1, 0, 1, 1])
    rng, planned, x, profit = np.random.default_rng(SEED), 0.0, 0.0, 0

    def control(x):
        return effect * (rule.v1 - 2 * rule.v2 * x) / 2

    for t in np.arange(0, horizon, dt):
        u = scales * control(listens * x + (1 - listens) * planned)
        shocks = rng.normal(size=(paths // 2, MARKETS, 1)) * (variance * dt) ** 0.5
        moved = x + dt * (effect * u - decay * x) + np.concatenate([shocks, -shocks])
        flow = margin * (x + moved) / 2 - curvature * (x**2 + moved**2) / 2 - u**2
        profit += dt * np.exp(-discount * (t + dt / 2)) * flow
        x, planned = moved, planned + dt * (effect * control(planned) - decay * planned)
    value, fixed, nudged = np.split(profit.mean(axis=0), [1, 2], axis=1)
    rivals = {"the open-loop plan": fixed, "the rule, a fifth less or a quarter more": nudged}
    report("Brownian noise", value, rivals)


STUDIES = (least_squares, one_medium, s_shaped, synergy, competition, crisis)
STUDIES += (pulsing, memory, launch, regimes, uncertainty)
