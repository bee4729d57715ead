"""What is minimised over the directions, as a function of the margins.

Each objective gives its exact value, and a surrogate on which a search descends. The surrogate is smooth,
except for a statistic, which at most smooths its slopes. Start with `objective`, which has the base class and
says how to add another.

- `count` has the 0-1 count of Tukey's depth.
- `smooth` has the sum of any other discrepancy.
- `second_order` has the count of order 2, which also takes the signs of the curvatures.
- `statistic` has functions of all the margins together, as in projection depth.
"""
