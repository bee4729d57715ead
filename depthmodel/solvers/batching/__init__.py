"""Solve the depths of many candidates without declaring and compiling a problem for each.

Often the candidates' influences differ in one simple way: by a centre that is subtracted, by a sign for each
sample, or by one inequality on the direction. One compiled problem and one matrix product then serve all.

Start with the two public names. `decorator` has `batched`, by which a notion supplies the influences of many
candidates, and `batch` has `Batch`, which describes those that share their rows. For `evaluate`,
`family_choice` turns those influences into a `family`, which proves or searches all their depths. Its kinds
are in `location_family` and `arrangement_family`. `flips` uses a family for the random sign flips of a test.

Candidates that had to be declared one by one can still be searched together, by `search.joint_search`.
"""
