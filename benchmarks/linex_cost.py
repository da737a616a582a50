"""What the quadratic rule loses under the exact LINEX loss: python -m benchmarks.linex_cost"""

import jax
import numpy as np

import dynmkt as dm

PROBLEM = {"effect": [1.0, 0.5], "cost": [1.0, 1.0], "carryover": 0.7, "target": 10.0}
PROBLEM |= {"discount": 0.05, "variance": 1.0}


def main():
    jax.config.update("jax_enable_x64", True)
    outcomes = np.linspace(-5, 25, 3001)
    at = 1500  # the target
    print("asymmetry  a·sd  exact budget  quadratic budget  extra loss")
    for a in (0.03, 0.1, 0.3, 1.0, 2.0):
        rule = dm.control.hold_target(**PROBLEM, asymmetry=a)
        found = dm.control.hold_target_exactly(outcomes, **PROBLEM, asymmetry=a, max_spend=1e4)
        extra = found.quadratic_value[at] / found.value[at] - 1
        print(
            f"{a:9}  {a * rule.outcome_variance**0.5:4.2f}  {found.budget[at]:12.4f}  "
            f"{found.quadratic_budget[at]:16.4f}  {extra:10.1%}"
        )


if __name__ == "__main__":
    main()
